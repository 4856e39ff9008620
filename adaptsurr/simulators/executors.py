"""The executors that the command line offers. Each is a context manager."""

from __future__ import annotations

import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

from adaptsurr.basics.extras import require
from adaptsurr.errors import InputError
from adaptsurr.simulators import ending
from adaptsurr.simulators.faults import Lost, Unavailable
from adaptsurr.simulators.process import describe
from adaptsurr.simulators.worker import Died, Worker

_GRACE = 1.0  # s, after SIGTERM, for a call to hand in what it has just finished


@contextmanager
def processes(workers: int) -> Iterator[Executor]:
    with _Workers(workers) as pool:
        yield pool


class _Workers(ThreadPoolExecutor):
    """Each thread has a process. One that dies takes only its own query with it, unlike in a ProcessPoolExecutor."""

    def __init__(self, count: int) -> None:
        super().__init__(count)
        self._workers: dict[int, Worker] = {}
        self._deadline: float | None = None

    def submit(self, function: Callable[..., Any], /, *args: Any, **options: Any) -> Future[Any]:
        return super().submit(self._call, partial(function, *args, **options))

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = True) -> None:
        """Whatever is still running has been abandoned."""
        self._deadline = 0
        super().shutdown(cancel_futures=True)
        while self._workers:
            self._workers.popitem()[1].end()

    def _call(self, function: Callable[[], Any]) -> Any:
        thread = threading.get_ident()
        if thread in self._workers and not self._workers[thread].alive:
            self._workers.pop(thread).end()
        if thread not in self._workers:
            self._workers[thread] = Worker()
        try:
            return self._workers[thread].call(function, self._watch)
        except Died as death:
            self._workers.pop(thread).end()
            raise Lost(f"Its worker {describe(death.status)}.") from None

    def _watch(self, _: float) -> None:
        if self._deadline is None and ending.terminated():
            self._deadline = time.monotonic() + _GRACE
        if self._deadline is not None and time.monotonic() > self._deadline:
            raise Unavailable("The run is ending.")


@contextmanager
def dask(workers: int, address: str | None = None) -> Iterator[Executor]:
    """The scheduler at `address`, or else a new local cluster of single-threaded `workers`."""
    distributed = require("distributed", "dask")
    with ExitStack() as stack:
        # The run itself decides how often to try a point, and remembers that across restarts.
        stack.enter_context(require("dask", "dask").config.set({"distributed.scheduler.allowed-failures": 0}))
        cluster = address or stack.enter_context(
            distributed.LocalCluster(n_workers=workers, threads_per_worker=1, dashboard_address=None, memory_limit=0)
        )
        try:
            client = stack.enter_context(distributed.Client(cluster, set_as_default=False))
        except (OSError, ValueError) as error:
            raise InputError(f"Cannot reach the Dask scheduler at {address}: {error}") from error
        yield client.get_executor(pure=False)
