"""Where the calls of a batch run: in this thread, on a `concurrent.futures` executor, or on a Dask cluster.

`backend_for` chooses once for a run. The order of the steps matters here, since a signal may come between any two.
`ending` explains held signals and the stop file.
"""

from __future__ import annotations

import math
import os
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ALL_COMPLETED, FIRST_COMPLETED, Executor, Future, ProcessPoolExecutor, wait
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple, Protocol

from adaptsurr.errors import AdaptsurrError
from adaptsurr.observations.observation import Observation
from adaptsurr.simulators import ending, faults
from adaptsurr.simulators.evaluation import Truth, evaluate
from adaptsurr.simulators.faults import Unavailable


class Call(NamedTuple):
    """One call of a simulator. Replicates share their z, so a call with a seed names the row that asked for it."""

    z: list[float]
    seed: int | None = None
    request: int | None = None


_Unfinished = dict[Future[Observation], Call]  # the calls that were submitted and are not yet collected

_POLL_SECONDS = 0.1  # between looks for a signal. Longer delays the response, and shorter spends more time in polling
# The stack level, from `_wind_down`, of the user's call of `refine` or `optimize`. Between them are `evaluate_batch`,
# `Dispatcher.run`, `_query`, `run_to_the_end` and that function itself.
_USERS_FRAME = 7


class Outcomes:
    """Receives the outcome of each call in a batch. It passes observations to `keep` at once, and collects errors."""

    def __init__(self, keep: Callable[[Observation], None]) -> None:
        self._keep = keep
        self.errors: list[tuple[Call, BaseException]] = []

    def add(self, call: Call, outcome: Observation | BaseException) -> None:
        if isinstance(outcome, BaseException):
            self.errors.append((call, faults.of_executor(outcome)))
            return
        if outcome.failed and ending.signalled():
            return  # the signal may have hit the solver too, so the point stays pending
        try:
            self._keep(replace(outcome, seed=call.seed, request=call.request))
        except Exception as error:
            self.errors.append((call, error))


class Backend(Protocol):
    """A way to evaluate a batch with one simulator."""

    def running(self) -> AbstractContextManager[None]:
        """Return a context for the whole run, within which the backend may change its executor's settings."""

    def evaluate_batch(self, calls: list[Call], outcomes: Outcomes) -> None:
        """Make the calls, and add each outcome as it arrives. An error or signal may cut it short."""


def backend_for(truth: Truth, executor: Executor | None, stop_file: str) -> Backend:
    """Return the backend that suits the executor."""
    if executor is None:
        return SerialBackend(truth, stop_file)
    # Dask is an extra, so its executor is recognised by its attributes.
    client = getattr(executor, "_client", None)
    if hasattr(executor, "_allowed_kwargs") and client:
        return DaskBackend(truth, executor, stop_file, client)
    if isinstance(executor, ProcessPoolExecutor):
        return ProcessPoolBackend(truth, executor, stop_file)
    return FuturesBackend(truth, executor, stop_file)


class SerialBackend:
    """Calls the simulator in this thread, one point after another, and stops at the first error."""

    def __init__(self, truth: Truth, stop_file: str) -> None:
        self._truth = truth
        self._stop_file = stop_file

    def running(self) -> AbstractContextManager[None]:
        return nullcontext()

    def evaluate_batch(self, calls: list[Call], outcomes: Outcomes) -> None:
        for call in calls:
            ending.release_signals()  # `evaluate` left them held, until its observation was stored
            try:
                outcome: Observation | Exception = evaluate(self._truth, call.z, self._stop_file, call.seed)
            except Exception as error:
                outcome = error
            outcomes.add(call, outcome)
            if outcomes.errors:
                return


class FuturesBackend:
    """Submits the whole batch to an executor, and collects the calls as they finish."""

    def __init__(self, truth: Truth, executor: Executor, stop_file: str) -> None:
        self._truth = truth
        self._executor = executor
        self._stop_file = stop_file

    def running(self) -> AbstractContextManager[None]:
        return nullcontext()

    def evaluate_batch(self, calls: list[Call], outcomes: Outcomes) -> None:
        unfinished: _Unfinished = {}
        try:
            self._check_workers()
            ending.hold_signals()
            for call in calls:
                try:
                    future = self._submit(_evaluate_or_return_fault, self._truth, call, self._stop_file)
                    unfinished[future] = call
                except Unavailable as error:
                    outcomes.add(call, error)
            while unfinished and not ending.signalled():
                _collect(unfinished, outcomes, _POLL_SECONDS)
        except KeyboardInterrupt:  # before signals are held, on a second Ctrl-C, or from the user's own handler
            self._wind_down(unfinished, outcomes)
            raise
        self._wind_down(unfinished, outcomes)

    def _wind_down(self, unfinished: _Unfinished, outcomes: Outcomes) -> None:
        """Deal with the calls that a signal left unfinished, and remove the stop file once no call can need it.

        After Ctrl-C, wait for the calls that cannot be cancelled. After SIGTERM, ask them to end, and give them a
        moment to hand in. Then wait for those that go on, unless the backend abandons them, as Dask's does.
        """
        try:
            if unfinished and ending.terminated():
                self._stop_calls()
                _collect(unfinished, outcomes, ending.HAND_IN_SECONDS, until=ALL_COMPLETED)
            self._cancel_queued(unfinished)
            if not ending.terminated() and not all(future.done() for future in unfinished):
                message = "Waiting to store the queries that are running. Ctrl-C again abandons them."
                warnings.warn(message, stacklevel=_USERS_FRAME)
            while unfinished and not self._abandons_running_calls():
                _collect(unfinished, outcomes, _POLL_SECONDS)
                if ending.terminated():
                    self._stop_calls()
        finally:
            if unfinished:
                self._stop_calls()
                for future in unfinished:
                    future.cancel()
            else:
                Path(self._stop_file).unlink(missing_ok=True)

    def _submit(self, function: Callable[..., Any], *arguments: Any) -> Future[Any]:
        try:
            return self._executor.submit(function, *arguments)
        except Exception as error:
            raise Unavailable(f"The executor could not run a query: {type(error).__name__}: {error}") from error

    def _stop_calls(self) -> None:
        """Ask the running calls to end, unless they have been asked already."""
        if not os.path.exists(self._stop_file):
            self._create_stop_file()

    # The steps in which kinds of executor differ.

    def _check_workers(self) -> None:
        """Raise if the workers cannot run the simulator. Most executors report that with the first call."""

    def _cancel_queued(self, unfinished: _Unfinished) -> None:
        """Cancel and forget the calls that have not started."""
        for future in list(unfinished):
            if future.cancel():
                del unfinished[future]

    def _abandons_running_calls(self) -> bool:
        """Return whether to stop waiting for the calls that are still running."""
        return False

    def _create_stop_file(self) -> None:
        Path(self._stop_file).touch()


class ProcessPoolBackend(FuturesBackend):
    """A `ProcessPoolExecutor`, whose workers die if they cannot load the simulator."""

    def __init__(self, truth: Truth, executor: Executor, stop_file: str) -> None:
        super().__init__(truth, executor, stop_file)
        self._workers_checked = False

    def _check_workers(self) -> None:
        """Send the simulator to a worker once without calling it, so that such a death is held against no point."""
        if self._workers_checked:
            return
        self._workers_checked = True
        error = self._submit(callable, self._truth).exception()
        if error:
            # Wrapped, a broken pool counts as the set-up's fault and not as a lost call.
            raise faults.of_executor(RuntimeError(error)) from error


class DaskBackend(FuturesBackend):
    """The executor of a Dask `client`, whose workers may be on other machines."""

    def __init__(self, truth: Truth, executor: Executor, stop_file: str, client: Any) -> None:
        super().__init__(truth, executor, stop_file)
        self._client = client

    @contextmanager
    def running(self) -> Iterator[None]:
        """Lift `worker-ttl`, after which Dask gives up on a silent worker, such as one whose call holds the GIL."""

        # A local function is sent by value, so the scheduler need not have adaptsurr.
        def replace_worker_ttl(dask_scheduler: Any, seconds: float) -> float | None:
            previous = dask_scheduler.worker_ttl
            if previous:  # otherwise the scheduler has no limit to lift
                dask_scheduler.worker_ttl = seconds
            return previous

        original_ttl = None
        with suppress(Exception):  # a scheduler may forbid this
            original_ttl = self._client.run_on_scheduler(replace_worker_ttl, seconds=math.inf)
        try:
            yield
        finally:
            # If it was infinite, another run may have lifted it, and setting it again could undo that run's restoring.
            if original_ttl and original_ttl < math.inf:
                with suppress(Exception):
                    self._client.run_on_scheduler(replace_worker_ttl, seconds=original_ttl)

    def _cancel_queued(self, unfinished: _Unfinished) -> None:
        """Cancel nothing, since Dask would also cancel a call that is running."""

    def _abandons_running_calls(self) -> bool:
        return ending.terminated()

    def _create_stop_file(self) -> None:
        """Create it on the workers' machines too, without waiting long for a worker that is too busy to answer."""
        super()._create_stop_file()
        with suppress(Exception):
            self._client.sync(self._client.run, Path(self._stop_file).touch, callback_timeout=ending.HAND_IN_SECONDS)


def _collect(unfinished: _Unfinished, outcomes: Outcomes, seconds: float, until: str = FIRST_COMPLETED) -> None:
    """Wait for at most `seconds`, and move the calls that have finished from `unfinished` to `outcomes`."""
    for future in wait(unfinished, seconds, until).done:
        call = unfinished.pop(future)
        if future.cancelled():
            outcomes.add(call, Unavailable("A query was cancelled."))
        else:
            outcomes.add(call, future.exception() or future.result())


def _evaluate_or_return_fault(truth: Truth, call: Call, stop_file: str) -> Observation | AdaptsurrError:
    """Evaluate on a worker. Our own faults are returned, since Dask would log a raised one with its traceback."""
    try:
        return evaluate(truth, call.z, stop_file, call.seed)
    except AdaptsurrError as fault:
        return fault
