"""Runs Python functions in another process, since nothing else can end one that hangs or survive one that crashes.

Calls and answers pass through files, so that the function has standard output to itself. The parent pickles the
function into a file, and writes a byte to the worker's standard input. The worker loads the function, marks that it has
started, and pickles the value or the exception into another file.
"""

from __future__ import annotations

import json
import os
import pickle
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import cloudpickle

from adaptsurr.simulators.faults import Unavailable
from adaptsurr.simulators.subprocesses.child import Child, describe_exit

# Its arguments are the parent's sys.path, as JSON, and the mailbox's folder.
_WORKER_SCRIPT = (
    f"import json, sys; sys.path[:] = json.loads(sys.argv[1]); from {__name__} import serve; serve(sys.argv[2])"
)
_STDIN_DESCRIPTOR = 0


class WorkerDied(Exception):
    """The worker ended during a call, with this exit status."""

    def __init__(self, status: int) -> None:
        self.status = status


class _Mailbox:
    """The files through which a parent and its worker talk."""

    def __init__(self, folder: str) -> None:
        self.call = Path(folder, "call")
        self.started = Path(folder, "started")  # empty. It exists once the function has been loaded
        self.answer = Path(folder, "answer")


class Worker:
    """A process that takes one call at a time.

    It is a new interpreter, since a fork of a process that has run torch's threads may hang.
    """

    def __init__(self) -> None:
        self._folder = tempfile.TemporaryDirectory(prefix="adaptsurr-worker-", ignore_cleanup_errors=True)
        self._mailbox = _Mailbox(self._folder.name)
        import_path = json.dumps([str(entry) for entry in sys.path])
        arguments = [sys.executable, "-c", _WORKER_SCRIPT, import_path, self._folder.name]
        self._child = Child(arguments, stdin=subprocess.PIPE, bufsize=0)

    @property
    def alive(self) -> bool:
        return self._child.process.poll() is None

    def call(self, function: Callable[[], Any], while_waiting: Callable[[float], None]) -> Any:
        """Return the function's value, or raise its exception, or raise `WorkerDied`.

        `while_waiting` is called often with the seconds since the function began, and may raise to give the call up.
        """
        self._send(function)
        status = self._wait_for_answer_or_exit(while_waiting)
        if not self._mailbox.answer.exists():
            assert status is not None
            # An exit before the function began shows a broken set-up, but a signal may come at any time.
            died_of_a_signal = status < 0
            if self._mailbox.started.exists() or died_of_a_signal:
                raise WorkerDied(status)
            raise Unavailable(
                f"The process for truth {describe_exit(status)} before the call. Its error is printed above."
            )
        value, error = pickle.loads(self._mailbox.answer.read_bytes())
        if error:
            raise error
        return value

    def end(self) -> None:
        """End the process, and remove its files."""
        self._child.end()
        if self._child.process.stdin:
            self._child.process.stdin.close()
        self._folder.cleanup()

    def _send(self, function: Callable[[], Any]) -> None:
        self._mailbox.started.unlink(missing_ok=True)
        self._mailbox.answer.unlink(missing_ok=True)
        self._mailbox.call.write_bytes(cloudpickle.dumps(function))
        assert self._child.process.stdin
        with suppress(OSError):  # a worker that is dead already shows that by its exit status
            self._child.process.stdin.write(b"\n")

    def _wait_for_answer_or_exit(self, while_waiting: Callable[[float], None]) -> int | None:
        """Return the exit status, or None if the worker has answered and is still running."""
        start = None
        while True:
            status = self._child.wait_for_exit()
            if status is not None or self._mailbox.answer.exists():
                return status
            if start is None and self._mailbox.started.exists():
                start = time.monotonic()
            while_waiting(0.0 if start is None else time.monotonic() - start)


def serve(folder: str) -> None:
    """Answer calls until standard input closes. This is the worker's main function."""
    mailbox = _Mailbox(folder)
    with os.fdopen(os.dup(_STDIN_DESCRIPTOR), "rb", buffering=0) as requests:
        # The function gets an empty standard input, so that it cannot swallow a request.
        os.dup2(os.open(os.devnull, os.O_RDONLY), _STDIN_DESCRIPTOR)
        while requests.read(1):
            function = pickle.loads(mailbox.call.read_bytes())
            mailbox.started.touch()
            try:
                value_and_error: tuple[Any, Exception | None] = (function(), None)
            except Exception as error:
                value_and_error = (None, error)
            for stream in (sys.stdout, sys.stderr):
                with suppress(OSError):
                    stream.flush()
            # The answer appears by a rename, so that the parent never reads half of it.
            mailbox.call.write_bytes(cloudpickle.dumps(value_and_error))
            mailbox.call.replace(mailbox.answer)
