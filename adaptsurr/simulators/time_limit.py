"""A limit on the time of any Python function."""

from __future__ import annotations

from functools import partial
from typing import Any

import cloudpickle
import numpy as np

from adaptsurr.errors import InputError, SimulatorError
from adaptsurr.simulators import ending, faults
from adaptsurr.simulators.evaluation import Truth, evaluate
from adaptsurr.simulators.process import describe
from adaptsurr.simulators.worker import Died, Worker


class TimeLimited:
    """A call that hangs or crashes its process becomes a failure. The clock starts once the child has its imports."""

    def __init__(self, truth: Truth, seconds: float) -> None:
        try:
            self._truth, self._seconds = cloudpickle.dumps(truth), seconds
        except Exception as error:
            raise InputError(
                f"With a timeout, truth runs in another process, and must be picklable: {error}."
            ) from error

    def __call__(self, z: np.ndarray) -> tuple[float, ...]:
        def watch(seconds: float) -> None:
            ending.check_stop()
            if seconds > self._seconds:
                raise SimulatorError(f"The call timed out after {self._seconds:g} s.")

        ending.hold()
        truth: Any = _Unpacked(self._truth)
        worker = Worker()
        try:
            outcome = worker.call(partial(evaluate, truth, z.tolist(), ending.STOP_FILE.get()), watch)
        except Died as death:
            raise faults.of_status(death.status, f"The call {describe(death.status)}.") from None
        finally:
            worker.end()
        if outcome.y is None:
            raise SimulatorError(outcome.failure)
        return outcome.y


class _Unpacked:
    """Arrives in the worker as the function that these bytes hold."""

    def __init__(self, content: bytes) -> None:
        self._content = content

    def __reduce__(self) -> tuple[object, tuple[bytes]]:
        return cloudpickle.loads, (self._content,)
