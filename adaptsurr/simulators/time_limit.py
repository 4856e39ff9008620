"""A Python function run in a process of its own, since nothing else can end one that hangs."""

from __future__ import annotations

import pickle
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import cloudpickle
import numpy as np

from adaptsurr.errors import InputError, SimulatorError
from adaptsurr.simulators.evaluation import Outcome, Truth, Unavailable
from adaptsurr.simulators.process import run_process

# SIGTERM becomes an exception, so that a Command in the child ends its own program.
_CHILD = """
import pathlib, pickle, signal, sys
signal.signal(signal.SIGTERM, lambda *_: sys.exit(1))
folder = pathlib.Path(sys.argv[1])
sys.path[:], function, z = pickle.loads((folder / "call").read_bytes())
from adaptsurr.simulators.evaluation import LabelError, Unavailable, evaluate
truth = pickle.loads(function)
(folder / "started").touch()
try:
    answer = evaluate(truth, z)
except (Unavailable, LabelError) as error:
    answer = error
(folder / "answer").write_bytes(pickle.dumps(answer))
"""


class TimeLimited:
    """A call that hangs or crashes its process becomes a failure. The clock starts once the child has its imports."""

    def __init__(self, truth: Truth, seconds: float) -> None:
        try:
            self._function, self._seconds = cloudpickle.dumps(truth), seconds
        except Exception as error:
            raise InputError(
                f"With a timeout, truth runs in another process, and must be picklable: {error}."
            ) from error

    def __call__(self, z: np.ndarray) -> tuple[float, ...]:
        with tempfile.TemporaryDirectory() as name:
            call, started, answer = (Path(name, file) for file in ("call", "started", "answer"))
            call.write_bytes(pickle.dumps((sys.path, self._function, z.tolist())))
            deadline = None

            def objection() -> str | None:
                nonlocal deadline
                if deadline is None and started.exists():
                    deadline = time.monotonic() + self._seconds
                return f"timed out after {self._seconds:g} s" if deadline and time.monotonic() > deadline else None

            failure = run_process([sys.executable, "-c", _CHILD, name], objection, stdin=subprocess.DEVNULL)
            if not started.exists():
                raise Unavailable(f"The process for truth {failure} before the call. Its error is printed above.")
            if not answer.exists():
                raise SimulatorError(f"The call {failure or 'ended its process'}.")
            outcome: Outcome | Exception = pickle.loads(answer.read_bytes())
        if isinstance(outcome, Exception):
            raise outcome
        if outcome.y is None:
            raise SimulatorError(outcome.failure)
        return outcome.y
