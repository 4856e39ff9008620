"""Ends a run on Ctrl-C, SIGTERM or SIGHUP, without losing an evaluation that has finished.

Within `orderly_end`, the first such signal raises a KeyboardInterrupt in the main thread. Two things are added to that.

Held signals. An exception between the end of a call and the storing of its value would lose the value. So the caller
of g uses `hold_signals`, after which a signal is only noted, and `release_signals`, which raises the noted one. A
second Ctrl-C is never held.

The stop file. Calls in other threads and processes do not see the signal. The run asks them to end by creating a file,
and a call that waits for a program or a server looks for that file with `raise_if_stopping`.
"""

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

# After SIGTERM, calls have this long to hand in what they have just finished. It is short, since SIGKILL may follow.
HAND_IN_SECONDS = 1.0

_ENDING_SIGNALS = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)]

_stop_file: ContextVar[str | None] = ContextVar("stop_file", default=None)


class Terminated(KeyboardInterrupt):
    """The process received SIGTERM or SIGHUP."""


class _SignalState:
    """Our signal handler and what it has seen. A process has one handler for each signal, so there is one instance."""

    def __init__(self) -> None:
        self.previous_handlers: dict[int, Any] = {}  # by the signal's number
        self.received: int | None = None  # SIGTERM or SIGHUP takes the place of an earlier SIGINT
        self.held = False

    def install(self) -> None:
        """Take over the signals, but not one that is ignored, or a Ctrl-C for which the user has a handler."""
        for number in _ENDING_SIGNALS:
            handler = signal.getsignal(number)
            if number == signal.SIGINT and handler is not signal.default_int_handler:
                continue
            if handler not in (signal.SIG_IGN, None):  # None is a handler from outside Python, which cannot be restored
                self.previous_handlers[number] = signal.signal(number, self.handle)

    def handle(self, number: int, frame: FrameType | None) -> None:
        is_first = self.received is None
        if is_first or self.received == signal.SIGINT:
            self.received = number
        if is_first and not self.held:
            raise self.interruption()
        # A closing terminal or a scheduler may signal twice. Only a person who does so means more by it.
        if not is_first and number == signal.SIGINT:
            raise self.interruption()

    def interruption(self) -> KeyboardInterrupt:
        """Return the exception that stands for the signal received."""
        if self.received is None or self.received == signal.SIGINT:
            return KeyboardInterrupt()
        return Terminated(signal.Signals(self.received).name)

    def restore(self) -> None:
        """Put the previous handlers back, and forget what was received."""
        for number, handler in self.previous_handlers.items():
            signal.signal(number, handler)
        self.previous_handlers = {}
        self.received = None
        self.held = False


_signals = _SignalState()
if hasattr(os, "register_at_fork"):  # a pool's forked worker must die when its pool says so
    os.register_at_fork(after_in_child=_signals.restore)


@contextmanager
def orderly_end() -> Iterator[None]:
    """Turn each ending signal into a KeyboardInterrupt. Afterwards, restore the user's own handler and call it.

    A signal that is ignored, as under nohup, stays so. This does nothing if it is nested, or outside the main thread,
    since only that thread can take signals.
    """
    if _signals.previous_handlers or not _in_main_thread():
        yield
        return
    _signals.install()
    try:
        yield
    finally:
        received = _signals.received
        users_handler = None if received is None else _signals.previous_handlers.get(received)
        _signals.restore()
        # Ctrl-C's handler was Python's default, which would only raise a second KeyboardInterrupt.
        if received != signal.SIGINT and callable(users_handler):
            users_handler(received, None)


def hold_signals() -> None:
    """Only note a first signal, until `release_signals`. Outside a run nothing would call that, so do nothing."""
    if _in_main_thread() and called_by_a_run():
        _signals.held = True


def release_signals() -> None:
    """Let signals raise again, and raise the one that was noted while they were held, if any."""
    if _in_main_thread():
        _signals.held = False
        if signalled():
            raise _signals.interruption()


def signalled() -> bool:
    """Return whether this process has received any of the ending signals."""
    return _signals.received is not None


def terminated() -> bool:
    """Return whether it has received SIGTERM or SIGHUP, which leave no time to wait for running queries."""
    return _signals.received not in (None, signal.SIGINT)


@contextmanager
def using_stop_file(path: str | None) -> Iterator[None]:
    """Make `path` the stop file of the calls that this thread makes."""
    token = _stop_file.set(path)
    try:
        yield
    finally:
        _stop_file.reset(token)


def stop_file() -> str | None:
    """Return the path of the current call's stop file, or None if the user is calling a simulator by hand."""
    return _stop_file.get()


def called_by_a_run() -> bool:
    """Return whether the current call of g belongs to a run."""
    return stop_file() is not None


def raise_if_stopping() -> None:
    """Raise `Unavailable` if the run is ending. A call polls this while it waits for something that it can end."""
    path = stop_file()
    if path is None:
        return
    signal_is_for_this_thread = signalled() and _in_main_thread()
    if signal_is_for_this_thread or os.path.exists(path):
        raise Unavailable("The run is ending.")


def _in_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()
