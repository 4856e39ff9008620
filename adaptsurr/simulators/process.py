"""A child process that can be ended together with everything that it has started."""

from __future__ import annotations

import os
import signal
import subprocess
import sys
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

_POLL = 0.1  # s
_GRACE = 2.0  # s, in which a launcher such as mpirun can end its ranks


def run_process(arguments: str | Sequence[str], objection: Callable[[], str | None], **options: Any) -> str | None:
    """Run until it ends, or `objection` gives a reason to end it. Returns why it failed, or None if it did not."""
    process = subprocess.Popen(arguments, start_new_session=True, **options)
    try:
        while True:
            with suppress(subprocess.TimeoutExpired):
                status = process.wait(_POLL)
                return (
                    None if status == 0 else f"exited with status {status}" if status > 0 else f"got signal {-status}"
                )
            if reason := objection():
                return reason
    finally:
        if process.returncode is None:
            _end_group(process)


def _end_group(process: subprocess.Popen[bytes]) -> None:
    if sys.platform == "win32":
        subprocess.run(["taskkill", "/T", "/F", "/PID", str(process.pid)], capture_output=True, check=False)
        return
    for request in (signal.SIGTERM, signal.SIGKILL):
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(process.pid, request)
        with suppress(subprocess.TimeoutExpired):
            process.wait(_GRACE)
