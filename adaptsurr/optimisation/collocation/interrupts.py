"""Exceptions and signals that must get out of Uno.

Uno takes an exception in a callback for a bad trial point, and goes on. A `try` in the callback is not enough: a signal
that arrives in compiled code is handled on entering the next callback, before its first line. Uno also installs its own
handler of Ctrl-C, which ends only that one solve, and kills the process the second time.
"""

from __future__ import annotations

import signal
import threading
from collections.abc import Callable
from typing import Any


class Interrupts:
    """A context that notes the first exception of a signal's handler or of a `callback`, and raises it on leaving."""

    def __init__(self) -> None:
        self.error: BaseException | None = None
        self._handlers: dict[int, Any] = {}  # Python's own, by the signal's number
        self._reclaimed = False  # whether Ctrl-C has been taken back from Uno

    def __enter__(self) -> Interrupts:
        if threading.current_thread() is threading.main_thread():  # no other thread may set a handler
            handlers = {int(number): signal.getsignal(number) for number in signal.valid_signals()}
            self._handlers = {number: handler for number, handler in handlers.items() if callable(handler)}
        self._take_signals()
        return self

    def __exit__(self, *_: Any) -> None:
        for number, handler in self._handlers.items():
            signal.signal(number, handler)
        if self.error is not None:
            raise self.error from None

    def callback(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """Wrap a function for Uno to call. The first such call takes Ctrl-C back from Uno."""
        noted = self._noting(function)

        def reclaiming(*arguments: Any) -> Any:
            if not self._reclaimed:
                self._reclaimed = True
                self._take_signals()
            return noted(*arguments)

        return reclaiming

    def _take_signals(self) -> None:
        """Install Python's own handlers, wrapped so that their exceptions are noted."""
        for number, handler in self._handlers.items():
            signal.signal(number, self._noting(handler))

    def _noting(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """Wrap a function so that its exception is noted, if it is the first, before it is raised."""

        def noted(*arguments: Any) -> Any:
            try:
                return function(*arguments)
            except BaseException as error:
                self.error = self.error or error
                raise

        return noted
