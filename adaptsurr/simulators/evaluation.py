"""One call of the true g."""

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
from adaptsurr.observations.observation import Observation, observation_of
from adaptsurr.simulators import ending, faults

if TYPE_CHECKING:
    from adaptsurr.descriptions.terms import TermSpec

MAX_OUTPUT_BYTES = 64 * 2**20

Truth = Callable[[np.ndarray], Any]


@runtime_checkable
class Bindable(Protocol):
    """A simulator that needs its term's names, or can check itself against them."""

    def for_term(self, term: TermSpec) -> Truth: ...


def bind(truth: Truth, term: TermSpec) -> Truth:
    if not callable(truth):
        raise InputError(f"truth must be a function of one NumPy array; got {truth!r:.100}.")
    return _ByName(truth.for_term(term) if isinstance(truth, Bindable) else truth, term.output_names)


@dataclass(frozen=True)
class _ByName:
    truth: Truth
    names: Sequence[str] | None

    def __call__(self, z: np.ndarray) -> Any:
        return outputs_in_order(self.truth(z.copy()), self.names, z.tolist())


def outputs_in_order(value: Any, names: Sequence[str] | None, z: list[float]) -> Any:
    """Labels that do not fit are no fault of the point. The error has the values, so that the call is not lost."""
    try:
        return in_order(value, names, "The simulator's output", "output_names")
    except LabelError as error:
        raise LabelError(f"{error} At z = {z} it gave {dict(labelled(value) or ()) or value!r:.2000}.") from None


def checked_timeout(seconds: float | None) -> float | None:
    if seconds is not None and not (isinstance(seconds, Real) and seconds > 0):
        raise InputError(f"timeout must be a positive number of seconds, or None; got {seconds!r}.")
    return None if seconds is None or math.isinf(seconds) else float(seconds)


def evaluate(truth: Truth, z: list[float], stop_file: str | None = None) -> Observation:
    """Call `truth` on its own copy of z. The point's failure is data, so it is returned. This may run anywhere."""
    if (process := multiprocessing.current_process()).daemon:  # as Dask's workers are, which forbids them children
        process.daemon = False
    start, token = time.perf_counter(), ending.STOP_FILE.set(stop_file)
    try:
        ending.check_stop()
        value = truth(np.array(z, dtype=np.float64))
    except LabelError:
        raise
    except Exception as error:
        fault = faults.of_exception(error)
        if isinstance(fault, faults.Unavailable | faults.Lost):
            raise fault from (error.__cause__ if fault is error else error)
        return Observation(z, None, printable(str(fault)), time.perf_counter() - start)
    finally:
        ending.hold()
        ending.STOP_FILE.reset(token)
    return observation_of(z, value, time.perf_counter() - start)
