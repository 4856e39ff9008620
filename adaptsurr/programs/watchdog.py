"""Ends a program that has stopped calling g and does not return, which no limit on its calls can do."""

from __future__ import annotations

import ctypes
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager


class Silent(BaseException):
    """The program has not called g for too long. It is no `Exception`, so that the program does not catch it."""


@contextmanager
def ended_when_silent(count_calls: Callable[[], int], seconds: float) -> Iterator[None]:
    """Raise `Silent` in this thread if the count of calls, once above zero, stands still for this long.

    The exception arrives between two of Python's instructions, so compiled code that never returns is not ended.
    """
    watched = threading.get_ident()
    finished = threading.Event()
    raising = threading.Lock()

    def watch() -> None:
        last_count = 0
        while not finished.wait(seconds):
            count = count_calls()
            with raising:
                if 0 < count == last_count and not finished.is_set():
                    ctypes.pythonapi.PyThreadState_SetAsyncExc(ctypes.c_ulong(watched), ctypes.py_object(Silent))
            last_count = count

    threading.Thread(target=watch, name="adaptsurr watchdog", daemon=True).start()
    try:
        yield
    finally:
        with raising:
            finished.set()
