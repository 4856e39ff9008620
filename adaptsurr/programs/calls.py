"""The function g that a program is given. It checks, counts and records each call, and passes it on."""

from __future__ import annotations

import os
from collections.abc import Callable
from typing import Any, NoReturn

import numpy as np

from adaptsurr.descriptions.terms import TermSpec
from adaptsurr.errors import AdaptsurrError, InputError

ArrayFunction = Callable[[np.ndarray], np.ndarray]
"""Maps (n_z,) to (n_g,), and (n, n_z) to (n, n_g)."""

_MOST_RECORDED = 2**26  # bytes of inputs. Beyond them every other call is forgotten, so that memory stays bounded
_BYTES_PER_CALL = 40  # that Python needs to keep one call's inputs, beside the numbers themselves


class Interrupted(BaseException):
    """Ends a run from inside g. It is no `Exception`, so that a program's own `except` does not swallow it."""


class KeptFunction(InputError):
    """The g of a run that is over was called. It would give the values of an older surrogate, and record nothing."""


class CallBudget:
    """What the terms of one run share: the count of their calls, and the reason if one of them ended the run."""

    def __init__(self, limit: float) -> None:
        self.limit = limit
        self.count = 0
        self.fault: AdaptsurrError | None = None
        self.process = os.getpid()
        self.is_closed = False

    @property
    def is_spent(self) -> bool:
        return self.count > self.limit

    def refuse(self, fault: AdaptsurrError) -> NoReturn:
        """End the run for a fault that no surrogate explains."""
        self.fault = fault
        raise Interrupted

    def close(self) -> None:
        """Note that the run is over, so that its g must not be called again."""
        self.is_closed = True


class RecordedFunction:
    """One term's g for one run of a program."""

    def __init__(self, spec: TermSpec, function: ArrayFunction, budget: CallBudget) -> None:
        self._name = f"g[{spec.name!r}]" if spec.name else "g"
        self._n_z = spec.n_z
        self._function = function
        self._budget = budget
        self._recorded: list[bytes] = []
        self._recorded_bytes = 0
        self._n_calls = 0
        self._stride = 1

    def __call__(self, z: Any) -> np.ndarray:
        budget = self._budget
        if os.getpid() != budget.process:
            raise self._other_process()
        if budget.is_closed:
            raise self._kept_too_long()
        budget.count += 1
        if budget.count > budget.limit:
            raise Interrupted
        points = self._checked(z)
        self._record(points)
        try:
            return self._function(points)
        except AdaptsurrError as fault:
            budget.refuse(fault)

    def points(self) -> np.ndarray:
        """Return the finite points (m, n_z) at which it was called, in order."""
        points = np.frombuffer(b"".join(self._recorded)).reshape(-1, self._n_z)
        return points[np.isfinite(points).all(1)]

    def __deepcopy__(self, memo: dict[int, Any]) -> RecordedFunction:
        """A program may copy an object that holds g. The copy's calls must be recorded too."""
        return self

    def __reduce__(self) -> NoReturn:
        self._budget.refuse(self._other_process())

    def _other_process(self) -> InputError:
        return InputError(f"The program sends {self._name} to another process, where its calls cannot be recorded.")

    def _kept_too_long(self) -> InputError:
        return KeptFunction(
            f"The program calls the {self._name} of an earlier run. It must build whatever holds g anew in each run."
        )

    def _checked(self, z: Any) -> np.ndarray:
        try:
            given = np.asarray(z)
            points = np.array(given, dtype=np.float64, order="C")
        except (TypeError, ValueError, RuntimeError):
            self._budget.refuse(InputError(f"The program must call {self._name} with numbers; got {z!r:.100}."))
        if given.dtype.kind == "c":  # a complex-step derivative would lose its imaginary part in silence
            self._budget.refuse(InputError(f"The program must call {self._name} with real numbers; got {z!r:.100}."))
        if points.ndim not in (1, 2) or points.shape[-1] != self._n_z:
            self._budget.refuse(self._wrong_shape(points.shape))
        return points

    def _wrong_shape(self, shape: tuple[int, ...]) -> InputError:
        name = self._name
        message = (
            f"The program called {name} with shape {shape}, but its domain has {self._n_z} "
            f"{'input' if self._n_z == 1 else 'inputs'}: expected ({self._n_z},), or (n, {self._n_z}) for n points."
        )
        if self._n_z == 1 and len(shape) < 2:
            message += f" Write {name}([z]) for one number, and {name}(z[:, None]) for a vector of them."
        return InputError(message)

    def _record(self, points: np.ndarray) -> None:
        self._n_calls += 1
        if self._n_calls % self._stride:
            return
        self._recorded.append(points.tobytes())
        self._recorded_bytes += points.nbytes + _BYTES_PER_CALL
        if self._recorded_bytes > _MOST_RECORDED:
            self._recorded = self._recorded[::2]
            self._recorded_bytes //= 2
            self._stride *= 2
