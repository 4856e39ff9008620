"""One call of the true g, which the code calls `truth`: from the user's callable to an `Observation`."""

from __future__ import annotations

import math
import multiprocessing
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import TYPE_CHECKING, Any, Protocol, runtime_checkable

import numpy as np

from adaptsurr.basics.labels import LabelError, in_order, labelled
from adaptsurr.basics.text import printable
from adaptsurr.errors import InputError
from adaptsurr.observations.estimate import Estimate
from adaptsurr.observations.observation import Observation, observation_of
from adaptsurr.simulators import ending, faults
from adaptsurr.simulators.seeds import needs_seed, seed_parameter

if TYPE_CHECKING:
    from adaptsurr.descriptions.terms import TermSpec

MAX_OUTPUT_BYTES = 64 * 2**20  # of a program's output or a server's answer, so that an endless one cannot fill memory

Truth = Callable[..., Any]  # from z (n_z,) and perhaps a seed, to n_g numbers or an `Estimate` of them


@runtime_checkable
class Bindable(Protocol):
    """A simulator that needs its term's names, or can check itself against them."""

    def for_term(self, term: TermSpec) -> Truth: ...


def bind(truth: Truth, term: TermSpec) -> Truth:
    """Return the user's simulator, made ready for this term, with its outputs in the term's order."""
    if not callable(truth):
        raise InputError(f"truth must be a function of one NumPy array; got {truth!r:.100}.")
    if isinstance(truth, Bindable):
        return _WithOrderedOutputs(truth.for_term(term), term.output_names)
    return _WithOrderedOutputs(truth, term.output_names)


@dataclass(frozen=True)
class _WithOrderedOutputs:
    """A simulator whose labelled outputs are put in the order of `names`. Unlike a closure, it can be pickled."""

    truth: Truth
    names: Sequence[str] | None

    @property
    def needs_seed(self) -> bool:
        return needs_seed(self.truth)

    def __call__(self, z: np.ndarray, seed: int | None = None) -> Any:
        takes_seed = seed is not None and seed_parameter(self.truth) is not None
        value = self.truth(z.copy(), seed=seed) if takes_seed else self.truth(z.copy())
        return outputs_in_order(value, self.names, z.tolist())


def outputs_in_order(value: Any, names: Sequence[str] | None, z: list[float]) -> Any:
    """Return what a simulator gave at z, in the order of `names` if it is labelled.

    Labels that do not fit are no fault of the point, so they raise a `LabelError`. Its message has the values, so that
    the call is not wasted.
    """
    if isinstance(value, Estimate):
        return Estimate(outputs_in_order(value.value, names, z), outputs_in_order(value.error, names, z))
    try:
        return in_order(value, names, "The simulator's output", "output_names")
    except LabelError as error:
        shown = dict(labelled(value) or ()) or value
        raise LabelError(f"{error} At z = {z} it gave {shown!r:.2000}.") from None


def checked_timeout(seconds: float | None) -> float | None:
    """Return a user's timeout as a positive float, or None if there is no limit."""
    if seconds is None:
        return None
    if not (isinstance(seconds, Real) and seconds > 0):
        raise InputError(f"timeout must be a positive number of seconds, or None; got {seconds!r}.")
    return None if math.isinf(seconds) else float(seconds)


def evaluate(truth: Truth, z: list[float], stop_file: str | None = None, seed: int | None = None) -> Observation:
    """Call `truth` on its own copy of z, and return what was observed. This may run in any thread or process.

    A failure that is the point's own fault is data, so it is returned. `Unavailable` and `Lost` are raised. In a run's
    main thread this leaves signals held, and the caller releases them once the observation is stored.
    """
    _allow_child_processes()
    start = time.perf_counter()
    with ending.using_stop_file(stop_file):
        try:
            ending.raise_if_stopping()
            point = np.array(z, dtype=np.float64)
            value = truth(point) if seed is None else truth(point, seed=seed)
        except LabelError:
            raise
        except Exception as error:
            fault = faults.of_exception(error)
            if isinstance(fault, faults.Unavailable | faults.Lost):
                cause = error.__cause__ if fault is error else error  # an error must not be its own cause
                raise fault from cause
            return Observation.of_failure(z, printable(str(fault)), seconds=time.perf_counter() - start)
        finally:
            ending.hold_signals()
    return observation_of(z, value, seconds=time.perf_counter() - start)


def _allow_child_processes() -> None:
    """Let a simulator use multiprocessing on a daemonic worker such as Dask's, which may otherwise have no children."""
    process = multiprocessing.current_process()
    if process.daemon:
        process.daemon = False
