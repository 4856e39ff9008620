"""The executors that the command line offers. Each is a context manager."""

from __future__ import annotations

import multiprocessing
import signal
import sys
from collections.abc import Iterator
from concurrent.futures import Executor, ProcessPoolExecutor
from contextlib import ExitStack, contextmanager

from adaptsurr._extras import require
from adaptsurr.errors import InputError


@contextmanager
def processes(workers: int) -> Iterator[Executor]:
    """Spawned, since a fork of a process that has run torch's threads may hang."""
    others = set(multiprocessing.active_children())
    pool = ProcessPoolExecutor(workers, multiprocessing.get_context("spawn"), _shield)
    try:
        yield pool
    except KeyboardInterrupt:  # whatever is still running has been abandoned
        children = set(multiprocessing.active_children()) - others
        for child in children:
            child.terminate()
        for child in children:
            child.join(3)
            child.kill()
        raise
    finally:
        pool.shutdown(cancel_futures=True)


def _shield() -> None:
    """Ctrl-C reaches the workers too, and must not end a query. SIGTERM does, and lets a Command end its program."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(1))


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
