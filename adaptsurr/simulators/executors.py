"""The executors that the command line offers. Each is a context manager."""

from __future__ import annotations

import multiprocessing
from collections.abc import Iterator
from concurrent.futures import Executor, ProcessPoolExecutor
from contextlib import ExitStack, contextmanager

from adaptsurr._extras import require
from adaptsurr.errors import InputError


def processes(workers: int) -> Executor:
    """Spawned, since a fork of a process that has run torch's threads may hang."""
    return ProcessPoolExecutor(workers, multiprocessing.get_context("spawn"))


@contextmanager
def dask(workers: int, address: str | None = None) -> Iterator[Executor]:
    """The scheduler at `address`, or else a new local cluster of single-threaded `workers`."""
    distributed = require("distributed", "dask")
    with ExitStack() as stack:
        cluster = address or stack.enter_context(
            distributed.LocalCluster(n_workers=workers, threads_per_worker=1, dashboard_address=None)
        )
        try:
            client = stack.enter_context(distributed.Client(cluster, set_as_default=False))
        except (OSError, ValueError) as error:
            raise InputError(f"Cannot reach the Dask scheduler at {address}: {error}") from error
        yield client.get_executor(pure=False)
