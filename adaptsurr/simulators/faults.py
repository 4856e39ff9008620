"""Decides whose fault it is when a call of g gives no value.

A stored failure keeps later queries away from its point, so only what is the point's own fault may be stored as one.
A fault is an exception of one of three classes:

| Class | Whose fault | What follows |
| --- | --- | --- |
| `Unavailable` | The set-up's | The run stops, and the point stays pending |
| `Lost` | Either's | The point is tried again, alone. If it keeps happening, it is the point's |
| Any other `SimulatorError` | The point's | It is stored as failed |

Each function `of_...` returns the fault for one kind of evidence, and its caller raises it.
"""

from __future__ import annotations

import errno
import math
import re
import subprocess
import traceback
from collections.abc import Iterator
from concurrent.futures import BrokenExecutor
from http import HTTPStatus

from adaptsurr.errors import AdaptsurrError, SimulatorError

FEWEST_TRIES = 3  # lost alone, before a point has failed: once or twice may be chance
LATER_TRIES = 2  # each after another point has succeeded, since one spell of trouble may take all the tries in a row
_MOST_TRIES = 10  # however often good points are lost, since each try may cost a whole call
_ACCEPTED_RISK = 1e-4  # that a good point is lost in all its tries. A smaller one spends more calls on bad points

COMMAND_NOT_FOUND = 127  # the exit status that a POSIX shell gives
_NOT_STARTED = (126, COMMAND_NOT_FOUND, 9009)  # 126 is a file that cannot be run, and 9009 is "not found" on Windows
_SIGNALS_FROM_OUTSIDE = (1, 2, 9, 15)  # SIGHUP, SIGINT, SIGKILL and SIGTERM, as opposed to a crash
_SHELL_SIGNAL_OFFSET = 128  # a shell reports a program that died of signal n by the status 128 + n
_CANNOT_USE_FILES = (errno.ENOSPC, errno.EDQUOT, errno.EROFS, errno.EMFILE, errno.ESTALE)

_GATEWAY_ERRORS = (HTTPStatus.BAD_GATEWAY, HTTPStatus.GATEWAY_TIMEOUT)
_INPUT_REFUSED = (HTTPStatus.BAD_REQUEST, HTTPStatus.UNPROCESSABLE_ENTITY)
# UM-Bridge's types of error that are not about the point. The answer may be cut short, so it is not parsed as JSON.
_ERROR_ABOUT_THE_MODEL = re.compile(r'"type"\s*:\s*"(ModelNotFound|UnsupportedFeature)"')


class Unavailable(SimulatorError):
    """The simulator could not be started or reached."""


class Lost(SimulatorError):
    """The program, worker or server died during the call. The loss is `fatal` if nothing is left to try again with."""

    def __init__(self, message: str, fatal: bool = False) -> None:
        super().__init__(message)
        self.fatal = fatal


def of_exit_status(status: int, message: str) -> SimulatorError:
    """Return the fault of a program that failed with this status, which is −n if it died of signal n."""
    if status in _NOT_STARTED:
        return Unavailable(message)
    if -status in _SIGNALS_FROM_OUTSIDE or status - _SHELL_SIGNAL_OFFSET in _SIGNALS_FROM_OUTSIDE:
        return Lost(message)
    return SimulatorError(message)


def of_http_status(status: int, body: str, message: str) -> SimulatorError:
    """Return the fault of a server that answered an evaluation with this error status."""
    if status in _GATEWAY_ERRORS:  # a gateway answers for a server that has died behind it
        return Lost(message)
    may_be_the_point = status >= HTTPStatus.INTERNAL_SERVER_ERROR or status in _INPUT_REFUSED
    if may_be_the_point and not _ERROR_ABOUT_THE_MODEL.search(body):
        return SimulatorError(message)
    return Unavailable(message)


def of_exception(error: Exception) -> SimulatorError:
    """Return the fault of a simulator that raised this error, judged by the error and by those that led to it."""
    if isinstance(error, SimulatorError):
        return error
    message = f"{type(error).__name__}: {error}"
    for cause in _chain_of_causes(error):
        if isinstance(cause, subprocess.CalledProcessError):
            return of_exit_status(cause.returncode, message)
        if _shows_broken_set_up(cause):
            return Unavailable(f"truth cannot run here. {message}")
        if isinstance(cause, ConnectionError | BrokenExecutor) or _is_killed_dask_worker(cause):
            return Lost(message)
    if isinstance(error, ImportError):
        return Unavailable(f"truth cannot run here. {message}")
    return SimulatorError(message)


def of_executor(error: BaseException) -> BaseException:
    """Return the fault of a future that raised this error. It is never the point's, whose failures are returned."""
    if isinstance(error, AdaptsurrError) or not isinstance(error, Exception):
        return error
    if isinstance(error, BrokenExecutor):
        message = f"The executor could not run a query: a worker died ({error}). Run again with a new executor."
        return Lost(message, fatal=True)
    if _is_killed_dask_worker(error):
        return Lost("Its Dask worker died.")
    return Unavailable(
        f"The executor could not run a query: {type(error).__name__}: {error}. For other processes, truth must be a "
        "function at the top level of a module."
    )


def tries_allowed(lost: int, finished: int) -> int:
    """Return how often a point may be lost alone before it counts as failed.

    Good points were `lost` this many times in all, on the way to `finished` evaluations. That estimates the chance p
    that any call is lost, and the answer is the least n with pⁿ ≤ `_ACCEPTED_RISK`, within fixed limits.
    """
    if not lost:
        return FEWEST_TRIES
    # Counting at least one as finished keeps p below 1, and so its logarithm from zero.
    chance_of_loss = lost / (lost + max(finished, 1))
    needed = math.ceil(math.log(_ACCEPTED_RISK) / math.log(chance_of_loss))
    return min(max(needed, FEWEST_TRIES), _MOST_TRIES)


def _chain_of_causes(error: BaseException) -> Iterator[BaseException]:
    """Yield the error, then the one that led to it, and so on. The chain may be a cycle."""
    seen: list[BaseException] = []
    cause: BaseException | None = error
    while cause is not None and cause not in seen:
        seen.append(cause)
        yield cause
        cause = cause.__cause__ or cause.__context__


def _shows_broken_set_up(error: BaseException) -> bool:
    """Return whether the error is from an unusable disk, a server that is down, or a program that cannot start."""
    if not isinstance(error, OSError):
        return False
    if error.errno in _CANNOT_USE_FILES or isinstance(error, ConnectionRefusedError):
        return True
    # A missing file is the set-up's fault if it is the program, and may be the point's if it is a result.
    frames = traceback.extract_tb(error.__traceback__)
    return bool(frames) and frames[-1].filename == subprocess.__file__


def _is_killed_dask_worker(error: BaseException) -> bool:
    """Recognise Dask's error by the name of its class, since Dask is an extra."""
    return type(error).__name__ == "KilledWorker"
