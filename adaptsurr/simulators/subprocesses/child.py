"""A child process that ends, with everything that it has started, when told to or when this process dies.

A process that gets SIGKILL cannot clean up. So on POSIX each child has a watchdog: a small shell script that reads a
pipe from this process, and ends the child's process group if the pipe closes.
"""

from __future__ import annotations

import os
import signal
import subprocess
import sys
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

_POLL_SECONDS = 0.02  # the longest wait for an exit, and so the delay with which a timeout or a signal is noticed
_SECONDS_BEFORE_SIGKILL = 2  # after SIGTERM, in which a launcher such as mpirun can end its ranks

# The first `read` gets the child's group. The second fails when the pipe closes, which means that this process died.
_WATCHDOG_SCRIPT = (
    "trap '' HUP INT TERM; read group || exit; "
    f"read line || {{ kill -TERM -$group && sleep {_SECONDS_BEFORE_SIGKILL} && kill -KILL -$group; }}"
)


class Child:
    """A running program, as a context manager that ends it. The `options` are those of `subprocess.Popen`.

    The child has its own process group, which a terminal's Ctrl-C does not reach.
    """

    def __init__(self, arguments: str | Sequence[str], **options: Any) -> None:
        self._watchdog = _start_watchdog()
        try:
            self.process = subprocess.Popen(arguments, start_new_session=True, **options)
        except BaseException:
            self._dismiss_watchdog()
            raise
        if self._watchdog and self._watchdog.stdin:
            self._watchdog.stdin.write(b"%d\n" % self.process.pid)

    def __enter__(self) -> Child:
        return self

    def __exit__(self, *_: object) -> None:
        self.end()

    def wait_for_exit(self, seconds: float = _POLL_SECONDS) -> int | None:
        """Return the exit status, or None if the child is still running after this long."""
        with suppress(subprocess.TimeoutExpired):
            self.process.wait(seconds)
        return self.process.returncode

    def end(self) -> None:
        """End the child's group, unless the child succeeded: what it then left running may be a licence daemon."""
        if self.process.poll() != 0:
            self._end_group()
        self._dismiss_watchdog()

    def _end_group(self) -> None:
        if sys.platform == "win32":
            # Its status is ignored, since it also fails if the child has ended already.
            subprocess.run(["taskkill", "/T", "/F", "/PID", str(self.process.pid)], capture_output=True, check=False)
            return
        # SIGKILL follows even if the child has exited, since others in its group may not have.
        for request in (signal.SIGTERM, signal.SIGKILL):
            with suppress(ProcessLookupError, PermissionError):  # nothing is left in it that we can signal
                os.killpg(self.process.pid, request)
            self.wait_for_exit(_SECONDS_BEFORE_SIGKILL)

    def _dismiss_watchdog(self) -> None:
        if self._watchdog:
            self._watchdog.kill()
            self._watchdog.communicate()
            self._watchdog = None


def describe_exit(status: int) -> str:
    """Return the words for an exit status, to follow a subject such as "The call"."""
    return f"exited with status {status}" if status >= 0 else f"got signal {-status}"


def _start_watchdog() -> subprocess.Popen[bytes] | None:
    if sys.platform == "win32":
        return None
    return subprocess.Popen(
        _WATCHDOG_SCRIPT,
        shell=True,
        stdin=subprocess.PIPE,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
        bufsize=0,
        start_new_session=True,
    )
