"""The executors that the command line offers. Each is a context manager, and a Hydra target in conf/executor/."""

from __future__ import annotations

import logging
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
from adaptsurr.simulators.subprocesses.child import describe_exit
from adaptsurr.simulators.subprocesses.worker import Worker, WorkerDied


@contextmanager
def processes(workers: int) -> Iterator[Executor]:
    """Yield an executor with this many local processes. One that dies takes only its own query with it."""
    with _WorkerPool(workers) as pool:
        yield pool


@contextmanager
def dask(workers: int, address: str | None = None) -> Iterator[Executor]:
    """Yield an executor for the Dask scheduler at `address`, or else for a new cluster of single-threaded `workers`."""
    distributed = require("distributed", "dask")
    config = require("dask", "dask").config
    with ExitStack() as stack:
        # The run itself decides how often to try a point, and remembers that across restarts.
        stack.enter_context(config.set({"distributed.scheduler.allowed-failures": 0}))
        cluster = address or stack.enter_context(
            distributed.LocalCluster(
                n_workers=workers,
                threads_per_worker=1,
                dashboard_address=None,
                memory_limit=0,  # no limit
                # A worker logs a traceback if the cluster closes during its heartbeat. The run reports real losses.
                silence_logs=logging.CRITICAL,
            )
        )
        try:
            client = stack.enter_context(distributed.Client(cluster, set_as_default=False))
        except (OSError, ValueError) as error:
            raise InputError(f"Cannot reach the Dask scheduler at {address}: {error}") from error
        yield client.get_executor(pure=False)  # so that a point that is tried again is really run again


class _WorkerPool(ThreadPoolExecutor):
    """A pool in which each thread passes its calls to a process of its own, and replaces that process if it dies.

    In a `ProcessPoolExecutor`, one death would break the whole pool.
    """

    def __init__(self, count: int) -> None:
        super().__init__(count)
        self._worker_of_thread: dict[int, Worker] = {}
        self._deadline: float | None = None  # on the monotonic clock. Calls that run beyond it are given up

    def submit(self, function: Callable[..., Any], /, *args: Any, **options: Any) -> Future[Any]:
        return super().submit(self._call_in_worker, partial(function, *args, **options))

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = True) -> None:
        """End all the processes at once. Whatever is still running has been abandoned by the run."""
        self._deadline = 0  # long past, so each thread gives up its call at once
        super().shutdown(cancel_futures=True)
        while self._worker_of_thread:
            _, worker = self._worker_of_thread.popitem()
            worker.end()

    def _call_in_worker(self, function: Callable[[], Any]) -> Any:
        thread = threading.get_ident()
        workers = self._worker_of_thread
        if thread in workers and not workers[thread].alive:
            workers.pop(thread).end()
        if thread not in workers:
            workers[thread] = Worker()
        try:
            return workers[thread].call(function, while_waiting=self._raise_after_deadline)
        except WorkerDied as death:
            workers.pop(thread).end()
            raise Lost(f"Its worker {describe_exit(death.status)}.") from None

    def _raise_after_deadline(self, _elapsed: float) -> None:
        if self._deadline is None and ending.terminated():
            self._deadline = time.monotonic() + ending.HAND_IN_SECONDS
        if self._deadline is not None and time.monotonic() > self._deadline:
            raise Unavailable("The run is ending.")
