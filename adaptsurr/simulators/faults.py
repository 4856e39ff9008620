"""Whose fault is it when a query gives no value? Only the point's own is stored as a failure.

| Raised | Fault | What follows |
| --- | --- | --- |
| `Unavailable` | The set-up's | The run stops, and the point stays pending |
| `Lost` | Either's | The point is tried again, alone. If it keeps happening, it is the point's |
| Any other `SimulatorError` | The point's | It is stored as failed |
"""

from __future__ import annotations

import errno
import math
import re
import subprocess
import traceback
from collections.abc import Iterator
from concurrent.futures import BrokenExecutor

from adaptsurr.errors import AdaptsurrError, SimulatorError

_NOT_STARTED = (126, 127, 9009)  # from a shell or the loader: no such program, or it cannot be run
_FROM_OUTSIDE = (1, 2, 9, 15)  # SIGHUP, SIGINT, SIGKILL and SIGTERM
_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EROFS, errno.EMFILE, errno.ESTALE)
FEWEST_TRIES = 3  # lost alone, before a point has failed: once or twice may be chance
LATER_TRIES = 2  # each after another point has succeeded, since one spell of trouble may take all the tries in a row
_MOST_TRIES = 10  # however often good points are lost, since each try may cost a whole call
_BAD_LUCK = 1e-4  # the accepted chance that a good point is lost in all its tries
# UM-Bridge's types of error that are not about the point. The answer may be cut short, so it is not parsed as JSON.
_ABOUT_THE_MODEL = re.compile(r'"type"\s*:\s*"(ModelNotFound|UnsupportedFeature)"')


class Unavailable(SimulatorError):
    """The simulator could not be started or reached."""


class Lost(SimulatorError):
    """The program, worker or server died during the call."""

    def __init__(self, message: str, fatal: bool = False) -> None:
        super().__init__(message)
        self.fatal = fatal  # nothing is left to try again with


def of_status(status: int, message: str) -> SimulatorError:
    """For a program's exit status. A signal gives its negative number, or through a shell 128 more."""
    if status in _NOT_STARTED:
        return Unavailable(message)
    return Lost(message) if -status in _FROM_OUTSIDE or status - 128 in _FROM_OUTSIDE else SimulatorError(message)


def of_http_status(status: int, body: str, message: str) -> SimulatorError:
    """For a server's answer to an evaluation. A gateway answers for one that has died behind it."""
    if status in (502, 504):
        return Lost(message)
    about_the_point = status >= 500 or status in (400, 422)
    about_the_model = _ABOUT_THE_MODEL.search(body)
    return SimulatorError(message) if about_the_point and not about_the_model else Unavailable(message)


def of_exception(error: Exception) -> SimulatorError:
    """For what `truth` raised."""
    if isinstance(error, SimulatorError):
        return error
    message = f"{type(error).__name__}: {error}"
    for cause in _causes(error):
        if isinstance(cause, subprocess.CalledProcessError):
            return of_status(cause.returncode, message)
        no_room = isinstance(cause, OSError) and cause.errno in _NO_ROOM
        if no_room or isinstance(cause, ConnectionRefusedError) or _in_starting_a_program(cause):
            return Unavailable(f"truth cannot run here. {message}")
        if isinstance(cause, ConnectionError | BrokenExecutor) or _is_killed_worker(cause):
            return Lost(message)
    return (
        Unavailable(f"truth cannot run here. {message}") if isinstance(error, ImportError) else SimulatorError(message)
    )


def of_executor(error: BaseException) -> BaseException:
    """For what a future raised. The point's own failures are returned, so none is among these."""
    if isinstance(error, AdaptsurrError) or not isinstance(error, Exception):
        return error
    if isinstance(error, BrokenExecutor):
        message = f"The executor could not run a query: a worker died ({error}). Run again with a new executor."
        return Lost(message, fatal=True)
    if _is_killed_worker(error):
        return Lost("Its Dask worker died.")
    return Unavailable(
        f"The executor could not run a query: {type(error).__name__}: {error}. For other processes, truth must be a "
        "function at the top level of a module."
    )


def tries_allowed(lost: int, finished: int) -> int:
    """More where good points are often lost too: `lost` times in all, on the way to `finished` evaluations."""
    if not lost:
        return FEWEST_TRIES
    chance_of_loss = lost / (lost + max(finished, 1))
    needed = math.ceil(math.log(_BAD_LUCK) / math.log(chance_of_loss))
    return min(max(needed, FEWEST_TRIES), _MOST_TRIES)


def _is_killed_worker(error: BaseException) -> bool:
    """Dask is an extra, so its error is known by the name of its class."""
    return type(error).__name__ == "KilledWorker"


def _causes(error: BaseException) -> Iterator[BaseException]:
    seen: list[BaseException] = []
    cause: BaseException | None = error
    while cause is not None and cause not in seen:
        seen.append(cause)
        yield cause
        cause = cause.__cause__ or cause.__context__


def _in_starting_a_program(error: BaseException) -> bool:
    """A file that is missing is the set-up's fault if it is the program, and may be the point's if it is a result."""
    frames = traceback.extract_tb(error.__traceback__)
    return isinstance(error, OSError) and bool(frames) and frames[-1].filename == subprocess.__file__
