"""A batch of queries, run in turn or on an executor. Each result is handed over as it arrives."""

from __future__ import annotations

import math
import os
import tempfile
import uuid
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_COMPLETED, Executor, Future, ProcessPoolExecutor, wait
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from adaptsurr.errors import AdaptsurrError
from adaptsurr.observations.observation import Observation
from adaptsurr.simulators import ending, faults
from adaptsurr.simulators.evaluation import Truth, evaluate
from adaptsurr.simulators.faults import Lost, Unavailable

Point = list[float]
Keep = Callable[[Observation], None]

_POLL = 0.1  # s
_GRACE = 1.0  # s, after SIGTERM, for calls to hand in what they have just finished


class Dispatcher:
    def __init__(self, truth: Truth, executor: Executor | None) -> None:
        self._truth, self._executor = truth, executor
        self._dask: Any = getattr(executor, "_client", None) if hasattr(executor, "_allowed_kwargs") else None
        self._stop_file = os.path.join(tempfile.gettempdir(), f"adaptsurr-stop-{uuid.uuid4().hex}")
        self._tried = False

    @contextmanager
    def running(self) -> Iterator[None]:
        """For a whole run. Dask gives up on a worker that is silent for long, as one is whose call holds the GIL."""

        def set_patience(dask_scheduler: Any, seconds: float | None) -> float | None:
            before = dask_scheduler.worker_ttl
            dask_scheduler.worker_ttl = before and seconds
            return before

        before = None
        if self._dask:
            with suppress(Exception):  # a scheduler may forbid this
                before = self._dask.run_on_scheduler(set_patience, seconds=math.inf)
        try:
            yield
        finally:
            if before and before < math.inf:
                with suppress(Exception):
                    self._dask.run_on_scheduler(set_patience, seconds=before)

    def run(self, points: list[Point], keep: Keep) -> list[tuple[Point, Lost]]:
        """Returns the points that were lost. Any other fault is raised, once the rest of the batch is kept."""
        errors: list[tuple[Point, BaseException]] = []

        def settle(z: Point, outcome: Observation | BaseException) -> None:
            if isinstance(outcome, BaseException):
                errors.append((z, faults.of_executor(outcome)))
            elif outcome.y is not None or not ending.signalled():  # the signal may have hit the solver too
                try:
                    keep(outcome)
                except Exception as error:
                    errors.append((z, error))

        token = ending.STOP_FILE.set(self._stop_file)
        try:
            self._in_turn(points, settle, errors) if self._executor is None else self._at_once(points, settle)
        finally:
            ending.STOP_FILE.reset(token)
        ending.release()
        for _, error in errors:
            if not isinstance(error, Lost):
                raise error
        return [(z, error) for z, error in errors if isinstance(error, Lost)]

    def _in_turn(self, points: list[Point], settle: Callable[..., None], errors: list[Any]) -> None:
        for z in points:
            ending.release()
            try:
                outcome: Observation | Exception = evaluate(self._truth, z, self._stop_file)
            except Exception as error:
                outcome = error
            settle(z, outcome)
            if errors:
                return

    def _at_once(self, points: list[Point], settle: Callable[..., None]) -> None:
        futures: dict[Future[Observation], Point] = {}

        def collect(timeout: float, until: str = FIRST_COMPLETED) -> None:
            for future in wait(futures, timeout, until).done:
                z = futures.pop(future)
                settle(z, Unavailable("A query was cancelled.") if future.cancelled() else _outcome(future))

        try:
            self._try_executor()
            ending.hold()
            for z in points:
                try:
                    futures[self._submit(_attempt, self._truth, z, self._stop_file)] = z
                except Unavailable as error:
                    settle(z, error)
            while futures and not ending.signalled():
                collect(_POLL)
        except KeyboardInterrupt:  # from a handler that is not ours
            self._wind_down(futures, collect)
            raise
        self._wind_down(futures, collect)

    def _wind_down(self, futures: dict[Future[Observation], Point], collect: Callable[..., None]) -> None:
        """After Ctrl-C, wait for the calls that are running. After SIGTERM, only for those that cannot be ended."""
        try:
            if futures and ending.terminated():
                self._stop_calls()
                collect(_GRACE, "ALL_COMPLETED")
            for future in list(futures):
                if not self._dask and future.cancel():  # Dask would cancel one that is running
                    del futures[future]
            if not ending.terminated() and not all(future.done() for future in futures):
                warnings.warn(
                    "Waiting to store the queries that are running. Ctrl-C again abandons them.", stacklevel=5
                )
            while futures and not (self._dask and ending.terminated()):
                collect(_POLL)
                if ending.terminated():
                    self._stop_calls()
        finally:
            if futures:
                self._stop_calls()
                for future in futures:
                    future.cancel()
            else:
                Path(self._stop_file).unlink(missing_ok=True)

    def _stop_calls(self) -> None:
        if not os.path.exists(self._stop_file):
            Path(self._stop_file).touch()
            if self._dask:  # its workers may be on other machines, or too busy to answer
                with suppress(Exception):
                    self._dask.sync(self._dask.run, Path(self._stop_file).touch, callback_timeout=_GRACE)

    def _try_executor(self) -> None:
        """A worker that cannot load truth dies, which must not be held against a point."""
        if isinstance(self._executor, ProcessPoolExecutor) and not self._tried:
            self._tried = True
            if error := self._submit(callable, self._truth).exception():
                raise faults.of_executor(RuntimeError(error)) from error

    def _submit(self, *call: Any) -> Future[Any]:
        assert self._executor is not None
        try:
            return self._executor.submit(*call)
        except Exception as error:
            raise Unavailable(f"The executor could not run a query: {type(error).__name__}: {error}") from error


def _attempt(truth: Truth, z: Point, stop_file: str) -> Observation | AdaptsurrError:
    """Our own faults are returned, since Dask would log a raised one with its traceback."""
    try:
        return evaluate(truth, z, stop_file)
    except AdaptsurrError as fault:
        return fault


def _outcome(future: Future[Observation]) -> Observation | BaseException:
    return future.exception() or future.result()
