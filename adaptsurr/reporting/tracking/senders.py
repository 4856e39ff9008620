"""Two ways to make calls to MLflow in order: directly to local files, or from a thread to a server.

A server may go away, and MLflow's client would then retry each call for minutes. With the thread, a lost server costs
one wait, and one that comes back gets the calls that had piled up.
"""

from __future__ import annotations

import threading
import warnings
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, wait
from typing import Any

DEFAULT_TIMEOUT = 8.0  # s. A shorter wait would warn of a server that is only busy, and a longer one delays the run


class Sender(ABC):
    """Makes calls in order. None of them raises, and all their trouble together gives at most one warning."""

    def __init__(self) -> None:
        self._has_warned = False

    @property
    @abstractmethod
    def is_behind(self) -> bool:
        """Whether an earlier call has yet to finish."""

    @abstractmethod
    def send(self, call: Callable[[], Any], timeout: float | None = None) -> None:
        """Make the call after all earlier ones. `timeout` is the longest wait for a server, in seconds."""

    def _warn_of_error(self, error: BaseException) -> None:
        self._warn_once(f"Logging to MLflow failed: {str(error).rstrip('.')}")

    def _warn_once(self, trouble: str) -> None:
        if not self._has_warned:
            self._has_warned = True
            # Level 4 is past `send` and these helpers, and so in `TrackedRun` or its caller.
            warnings.warn(f"{trouble}. The run goes on, and its own files are complete.", stacklevel=4)


class DirectSender(Sender):
    """Makes each call at once, in the caller's thread."""

    @property
    def is_behind(self) -> bool:
        return False

    def send(self, call: Callable[[], Any], timeout: float | None = None) -> None:
        try:
            call()
        except Exception as error:
            self._warn_of_error(error)


class BackgroundSender(Sender):
    """Makes the calls in a thread, and waits for one only if the call before it has succeeded.

    The thread is a daemon, so that a lost server cannot keep the process alive. It ends whenever the queue is empty.
    """

    def __init__(self) -> None:
        super().__init__()
        self._last_outcome: Future[None] | None = None
        self._lock = threading.Lock()  # guards the next two
        self._queue: deque[tuple[Callable[[], Any], Future[None]]] = deque()
        self._has_thread = False

    @property
    def is_behind(self) -> bool:
        return self._last_outcome is not None and not self._last_outcome.done()

    def send(self, call: Callable[[], Any], timeout: float | None = None) -> None:
        timeout = timeout or DEFAULT_TIMEOUT
        previous = self._last_outcome
        server_keeps_up = previous is None or (previous.done() and previous.exception() is None)
        outcome = self._enqueue(call)
        if not server_keeps_up:
            return
        if not wait([outcome], timeout).done:
            self._warn_once(f"The MLflow server has not answered in {timeout:g} s")
            return
        error = outcome.exception()
        if error is not None:
            self._warn_of_error(error)

    def _enqueue(self, call: Callable[[], Any]) -> Future[None]:
        outcome = Future[None]()
        self._last_outcome = outcome
        with self._lock:
            self._queue.append((call, outcome))
            if not self._has_thread:
                self._has_thread = True
                threading.Thread(target=self._empty_queue, daemon=True).start()
        return outcome

    def _empty_queue(self) -> None:
        while True:
            with self._lock:
                if not self._queue:
                    self._has_thread = False
                    return
                call, outcome = self._queue.popleft()
            try:
                call()
            except Exception as error:
                outcome.set_exception(error)
            else:
                outcome.set_result(None)
