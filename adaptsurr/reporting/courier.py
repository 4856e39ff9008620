"""Calls to a service that may go away. MLflow's client would retry each one for minutes."""

from __future__ import annotations

import queue
import threading
import warnings
from collections.abc import Callable
from concurrent.futures import Future, wait
from typing import Any

PATIENCE = 8.0  # s


class Courier:
    """Makes the calls in order. A remote one is made in a thread, and waited for only while the service keeps up.

    So a lost server costs one wait, and one that comes back gets what had piled up. Trouble gives one warning.
    """

    def __init__(self, remote: bool) -> None:
        self._calls: queue.SimpleQueue[tuple[Callable[[], Any], Future[None]]] | None = None
        self._last: Future[None] | None = None
        self._remote, self._warned = remote, False
        self._lock = threading.Lock()

    @property
    def behind(self) -> bool:
        return self._last is not None and not self._last.done()

    def send(self, call: Callable[[], Any], patience: float | None = None) -> None:
        patience = patience or PATIENCE
        behind, previous, done = self.behind, self._last, Future[None]()
        self._last = done
        if not self._remote:
            _make(call, done)
        else:
            self._enqueue(call, done)
            if behind or (previous is not None and previous.exception()):
                return
        if not wait([done], patience).done:
            self._warn(f"The MLflow server has not answered in {patience:g} s")
        elif error := done.exception():
            self._warn(f"Logging to MLflow failed: {str(error).rstrip('.')}")

    def _enqueue(self, call: Callable[[], Any], done: Future[None]) -> None:
        with self._lock:
            if self._calls is None:
                self._calls = queue.SimpleQueue()
                threading.Thread(target=self._work, daemon=True).start()
            self._calls.put((call, done))

    def _work(self) -> None:
        while True:
            with self._lock:
                if self._calls is None or self._calls.empty():
                    self._calls = None
                    return
                job = self._calls.get()
            _make(*job)

    def _warn(self, trouble: str) -> None:
        if not self._warned:
            self._warned = True
            warnings.warn(f"{trouble}. The run goes on, and its own files are complete.", stacklevel=4)


def _make(call: Callable[[], Any], done: Future[None]) -> None:
    try:
        call()
    except Exception as error:
        done.set_exception(error)
    else:
        done.set_result(None)
