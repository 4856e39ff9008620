"""Ctrl-C, SIGTERM and SIGHUP end a run, but never between an evaluation's finish and its being stored."""

from __future__ import annotations

import os
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import FrameType
from typing import Any

from adaptsurr.simulators.faults import Unavailable

_SIGNALS = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)]

STOP_FILE: ContextVar[str | None] = ContextVar("stop_file", default=None)
"""Set during a run's call of truth. The run creates this file to end the calls in other threads and processes."""


class Terminated(KeyboardInterrupt):
    """SIGTERM or SIGHUP."""


class _Signals:
    """The process has one handler for each signal, so there is one of these."""

    def __init__(self) -> None:
        self.replaced: dict[int, Any] = {}
        self.received: int | None = None
        self.held = False

    def handle(self, number: int, frame: FrameType | None) -> None:
        first = self.received is None
        if first or self.received == signal.SIGINT:
            self.received = number
        # A closing terminal or a scheduler may signal twice. Only a person who does means more by it.
        if (first and not self.held) or (not first and number == signal.SIGINT):
            raise self.interruption()

    def interruption(self) -> KeyboardInterrupt:
        if self.received in (None, signal.SIGINT):
            return KeyboardInterrupt()
        return Terminated(signal.Signals(self.received or 0).name)

    def restore(self) -> None:
        for number, handler in self.replaced.items():
            signal.signal(number, handler)
        self.replaced, self.received, self.held = {}, None, False


_signals = _Signals()
if hasattr(os, "register_at_fork"):  # a pool's forked worker must die when its pool says so
    os.register_at_fork(after_in_child=_signals.restore)


@contextmanager
def orderly_end() -> Iterator[None]:
    """Within this, each signal raises a KeyboardInterrupt. Afterwards the user's own handler is back, and hears of it.

    A signal that is ignored, as under nohup, stays so. Only the main thread can take signals.
    """
    if _signals.replaced or not _in_main_thread():
        yield
        return
    for number in _SIGNALS:
        handler = signal.getsignal(number)
        usual = number != signal.SIGINT or handler is signal.default_int_handler
        if usual and handler not in (signal.SIG_IGN, None):
            _signals.replaced[number] = signal.signal(number, _signals.handle)
    try:
        yield
    finally:
        received, handler = _signals.received, _signals.replaced.get(_signals.received or 0)
        _signals.restore()
        if received != signal.SIGINT and callable(handler):
            handler(received, None)


def hold() -> None:
    """From now until `release`, a first signal is only noted."""
    if _in_main_thread() and STOP_FILE.get() is not None:
        _signals.held = True


def release() -> None:
    if _in_main_thread():
        _signals.held = False
        if signalled():
            raise _signals.interruption()


def signalled() -> bool:
    return _signals.received is not None


def terminated() -> bool:
    """Whether the signal leaves no time to wait for running queries."""
    return _signals.received not in (None, signal.SIGINT)


def check_stop() -> None:
    """For a call that waits on something which it can end."""
    path = STOP_FILE.get()
    if path is not None and ((signalled() and _in_main_thread()) or os.path.exists(path)):
        raise Unavailable("The run is ending.")


def _in_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()
