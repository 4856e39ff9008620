"""Python functions run in another process, since nothing else can end one that hangs or survive one that crashes."""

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
from adaptsurr.simulators.process import Child, describe

_START = "import json, sys; sys.path[:] = json.loads(sys.argv[1]); import adaptsurr.simulators.worker as w; w.serve()"


class Died(Exception):
    """The worker ended during a call, with this exit status."""

    def __init__(self, status: int) -> None:
        self.status = status


class Worker:
    """A new interpreter, since a fork of a process that has run torch's threads may hang. It takes one call at a time.

    Calls and answers pass through files, so that the function has standard output to itself.
    """

    def __init__(self) -> None:
        self._scratch = tempfile.TemporaryDirectory(prefix="adaptsurr-worker-", ignore_cleanup_errors=True)
        arguments = [sys.executable, "-c", _START, json.dumps(list(map(str, sys.path))), self._scratch.name]
        self._child = Child(arguments, stdin=subprocess.PIPE, bufsize=0)

    @property
    def alive(self) -> bool:
        return self._child.process.poll() is None

    def call(self, function: Callable[[], Any], watch: Callable[[float], None]) -> Any:
        """`watch` is given the seconds since the function began, and may raise to give it up."""
        call, started, answer = _files(self._scratch.name)
        for path in (started, answer):
            path.unlink(missing_ok=True)
        call.write_bytes(cloudpickle.dumps(function))
        assert self._child.process.stdin
        with suppress(OSError):
            self._child.process.stdin.write(b"\n")
        began = None
        while (status := self._child.status()) is None and not answer.exists():
            began = began or (time.monotonic() if started.exists() else None)
            watch(time.monotonic() - began if began else 0.0)
        if not answer.exists():
            assert status is not None
            if started.exists() or status < 0:
                raise Died(status)
            raise Unavailable(f"The process for truth {describe(status)} before the call. Its error is printed above.")
        value, error = pickle.loads(answer.read_bytes())
        if error:
            raise error
        return value

    def end(self) -> None:
        self._child.end()
        if self._child.process.stdin:
            self._child.process.stdin.close()
        self._scratch.cleanup()


def serve() -> None:
    """The worker's side. A line on standard input says that a call is ready."""
    call, started, answer = _files(sys.argv[2])
    with os.fdopen(os.dup(0), "rb", buffering=0) as requests:
        os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
        while requests.read(1):
            function = pickle.loads(call.read_bytes())
            started.touch()
            try:
                outcome: tuple[Any, Exception | None] = function(), None
            except Exception as error:
                outcome = None, error
            for stream in (sys.stdout, sys.stderr):
                with suppress(OSError):
                    stream.flush()
            call.write_bytes(cloudpickle.dumps(outcome))
            call.replace(answer)


def _files(folder: str) -> tuple[Path, Path, Path]:
    return Path(folder, "call"), Path(folder, "started"), Path(folder, "answer")
