"""A child process that ends, with everything that it has started, when told to or when this process dies."""

from __future__ import annotations

import os
import signal
import subprocess
import sys
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

POLL = 0.02  # s
_GRACE = 2  # s, in which a launcher such as mpirun can end its ranks
# It reads the child's group, and then waits. If its input closes, this process has died.
_WATCHER = (
    "trap '' HUP INT TERM; read group || exit; "
    f"read line || {{ kill -TERM -$group && sleep {_GRACE} && kill -KILL -$group; }}"
)


class Child:
    """A context manager. The child has its own process group, which a terminal's Ctrl-C does not reach."""

    def __init__(self, arguments: str | Sequence[str], **options: Any) -> None:
        self._watcher: subprocess.Popen[bytes] | None = None
        if sys.platform != "win32":
            quiet: dict[str, Any] = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL, "bufsize": 0}
            self._watcher = subprocess.Popen(
                _WATCHER, shell=True, stdin=subprocess.PIPE, start_new_session=True, **quiet
            )
        try:
            self.process = subprocess.Popen(arguments, start_new_session=True, **options)
        except BaseException:
            self._dismiss_watcher()
            raise
        if self._watcher and self._watcher.stdin:
            self._watcher.stdin.write(b"%d\n" % self.process.pid)

    def __enter__(self) -> Child:
        return self

    def __exit__(self, *_: object) -> None:
        self.end()

    def status(self, wait: float = POLL) -> int | None:
        """The exit status, or None if it is still running after `wait` seconds."""
        with suppress(subprocess.TimeoutExpired):
            self.process.wait(wait)
        return self.process.returncode

    def end(self) -> None:
        """What a child that succeeded has left running, such as a licence daemon, stays."""
        if self.process.poll() != 0:
            self._end_group()
        self._dismiss_watcher()

    def _end_group(self) -> None:
        if sys.platform == "win32":
            subprocess.run(["taskkill", "/T", "/F", "/PID", str(self.process.pid)], capture_output=True, check=False)
            return
        for request in (signal.SIGTERM, signal.SIGKILL):
            with suppress(ProcessLookupError, PermissionError):
                os.killpg(self.process.pid, request)
            self.status(_GRACE)

    def _dismiss_watcher(self) -> None:
        if self._watcher:
            self._watcher.kill()
            self._watcher.communicate()
            self._watcher = None


def describe(status: int) -> str:
    return f"exited with status {status}" if status >= 0 else f"got signal {-status}"
