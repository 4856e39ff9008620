"""A limit on the time of any Python function, which is enforced by running each call in a process of its own."""

from __future__ import annotations

from functools import partial
from typing import Any

import cloudpickle
import numpy as np

from adaptsurr.errors import InputError, SimulatorError
from adaptsurr.simulators import ending, faults
from adaptsurr.simulators.evaluation import Truth, evaluate
from adaptsurr.simulators.seeds import needs_seed
from adaptsurr.simulators.subprocesses.child import describe_exit
from adaptsurr.simulators.subprocesses.worker import Worker, WorkerDied


class TimeLimited:
    """A simulator for which a call that hangs, or crashes its process, is a failure.

    A process that is killed from outside gives a `Lost` instead. The clock starts once it has finished its imports.
    """

    def __init__(self, truth: Truth, seconds: float) -> None:
        try:
            self._pickled_truth = cloudpickle.dumps(truth)
        except Exception as error:
            message = f"With a timeout, truth runs in another process, and must be picklable: {error}."
            raise InputError(message) from error
        self._seconds = seconds
        self.needs_seed = needs_seed(truth)

    def __call__(self, z: np.ndarray, seed: int | None = None) -> Any:
        ending.hold_signals()  # `_raise_if_out_of_time` looks for them, and the worker is then ended in good order
        truth: Any = _UnpickledOnArrival(self._pickled_truth)
        call = partial(evaluate, truth, z.tolist(), ending.stop_file(), seed)
        worker = Worker()
        try:
            observation = worker.call(call, while_waiting=self._raise_if_out_of_time)
        except WorkerDied as death:
            raise faults.of_exit_status(death.status, f"The call {describe_exit(death.status)}.") from None
        finally:
            worker.end()
        if observation.failed:
            raise SimulatorError(observation.failure)
        return observation.value

    def _raise_if_out_of_time(self, elapsed: float) -> None:
        ending.raise_if_stopping()
        if elapsed > self._seconds:
            raise SimulatorError(f"The call timed out after {self._seconds:g} s.")


class _UnpickledOnArrival:
    """Holds a pickle, and arrives in the worker as the object in it. So its imports come before the clock starts."""

    def __init__(self, pickled: bytes) -> None:
        self._pickled = pickled

    def __reduce__(self) -> tuple[object, tuple[bytes]]:
        return cloudpickle.loads, (self._pickled,)
