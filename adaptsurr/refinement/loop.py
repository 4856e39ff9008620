"""The loop turned inside out: it asks for points and is told their values."""

from __future__ import annotations

import math
import os
import time
import warnings
from collections.abc import Callable, Sequence
from dataclasses import asdict
from typing import Any

import torch
from torch import Tensor

from adaptsurr._tensors import F64, format_point
from adaptsurr._text import printable
from adaptsurr.errors import InputError, SimulatorError
from adaptsurr.integration.checks import check_before_queries, early_inputs, starting_inputs
from adaptsurr.model import Surrogate, check_surrogate_on
from adaptsurr.problem import Problem
from adaptsurr.refinement.acquisition import fill_domain
from adaptsurr.refinement.answers import Answer, match, read_data
from adaptsurr.refinement.candidates import initial_design
from adaptsurr.refinement.framing import first_scales
from adaptsurr.refinement.jumps import crossed, describe
from adaptsurr.refinement.ledger import Ledger
from adaptsurr.refinement.options import Options
from adaptsurr.refinement.reach import WELL_OUTSIDE, Reach
from adaptsurr.refinement.result import Callback, Failure, Result, Round, Status
from adaptsurr.refinement.rounds import State, choose, forecasts, run_round, surrogate_name
from adaptsurr.simulators.evaluation import Outcome
from adaptsurr.simulators.faults import Lost
from adaptsurr.simulators.store import Store
from adaptsurr.surrogates.gaussian_process import GaussianProcess

_INITIAL = 3  # points before the first fit, whatever n_z: those on the trajectory are worth more
_GIVE_UP = 4  # failures, with no success, after which the simulator itself is taken to be broken


class Refinement:
    """Refinement for those who run the simulator themselves.

    It takes the options of `refine`, less `executor`, `timeout` and `retry`.

    >>> loop = Refinement(problem, rtol=1e-3)
    >>> while not loop.done:
    ...     z = loop.ask()
    ...     loop.tell(z, [truth(point) for point in z.numpy()])
    >>> loop.result
    """

    def __init__(
        self,
        problem: Problem,
        surrogate: Surrogate = GaussianProcess(),
        *,
        data: Any = None,
        store: str | os.PathLike[str] | None = None,
        callbacks: Sequence[Callback | Callable[[Round], Any]] = (),
        **options: Any,
    ) -> None:
        _check_arguments(problem, surrogate, callbacks)
        self._problem, self._surrogate = problem, surrogate
        self._options = Options.checked(problem, **options)
        self._callbacks = [c if isinstance(c, Callback) else _OnRound(c) for c in callbacks]
        given = [] if data is None else read_data(data, problem)
        n_g = len(problem.output_names) if problem.output_names else next((len(o.y) for _, o in given if o.y), None)
        self._check_problem(n_g or len(problem._scales.outputs or ()) or None)
        self._early = early_inputs(problem)
        self._first_scales = first_scales(problem, self._early)

        self._store = Store.for_problem(store, problem)
        self._ledger = Ledger([], problem.domain)
        self._n_queries = 0
        self._doubted: list[int] = []  # failures that may be the simulator's, not their points'
        self._rounds: list[Round] = []
        self._state: State | None = None
        self._assessed = 0  # how many finished evaluations `_state` has seen
        self._next: Tensor | None = None
        self._result: Result | None = None
        _warn_if_starting_outside(problem, self._ledger.reach(self._first_scales))
        self._refresh()
        self._store.record(match(given, self._ledger, problem))
        self._refresh()
        self._old_failures = len(self._ledger.failures)

    @property
    def done(self) -> bool:
        """Whether the loop has stopped. After new values, reading it runs a round."""
        self._refresh()
        if self._result is None and (self._left == 0 or not len(self._ledger.pending)):
            stopped = not self._starting and self._current().verdict.status is not None
            if stopped or self._left == 0 or (self._starting and not len(self._initial_points())):
                self._result = self._report()
                for callback in self._callbacks:
                    callback.on_finish(self._result)
        return self._result is not None

    @property
    def result(self) -> Result:
        """The outcome. Before `done`, it is the outcome of stopping now."""
        return self._result if self.done and self._result else self._report()

    def ask(self) -> Tensor:
        """The points (k, n_z) to evaluate next: at most `batch`, and none once done. Unanswered ones come again."""
        if self.done:
            return self._ledger.pending[:0]
        if not len(self._ledger.pending):
            if self._starting:
                z = self._initial_points()
                notes: list[Any] = [None] * len(z)
            else:
                state = self._current()
                assert self._next is not None
                z = self._next
                notes = [asdict(f) for f in forecasts(state, z, self._surrogate, self._options.goal)]
            self._store.add_pending(z.tolist(), notes)
            self._refresh()
        return self._ledger.pending[: self._left].clone()

    def tell(self, z: Any, y: Any = None) -> None:
        """Record outputs y (k, n_g) at z (k, n_z), in any order, asked for or not. A row of NaN marks a failure.

        Labelled values are read by the problem's names. One table with both inputs and outputs may stand for the two.
        """
        self._record(read_data(z if y is None else (z, y), self._problem))

    def _record(self, answers: list[Answer]) -> None:
        """The one place where true evaluations are stored and counted."""
        self._refresh()
        rows = match(answers, self._ledger, self._problem)
        self._store.record(rows)
        self._n_queries += len(rows)
        if any(row in self._doubted[:1] and outcome.y for row, _, outcome in rows):
            self._store.reopen(self._doubted[1:])
        self._refresh()
        for _, z, outcome in rows:
            if outcome.failure:
                for callback in self._callbacks:
                    callback.on_failure(Failure(torch.tensor(z, dtype=F64), outcome.failure))

    def _record_losses(self, lost: list[tuple[list[float], Lost]]) -> None:
        """A point that has used up its tries has failed."""
        for z, loss in lost:
            reason, evaluation = printable(str(loss)), self._ledger.request(z)
            if evaluation is None:
                continue
            self._store.record_loss(evaluation.id, len(lost) == 1, reason)
            tries = len(evaluation.losses) + 1
            if len(lost) == 1 and tries >= self._ledger.tries_allowed:
                self._record([(z, Outcome(None, f"Lost in all {tries} tries. {reason}"))])
        self._refresh()

    def _reopen_failures(self, retry: bool) -> None:
        """Even without `retry`, a run that gave up gets its first point again, and if that works, the rest."""
        failed = [e.id for e in self._ledger.evaluations if e.failure is not None]
        if not retry:
            self._doubted = failed if not len(self._ledger.samples) and len(failed) >= _GIVE_UP else []
            failed = self._doubted[:1]
        self._store.reopen(failed)
        self._old_failures -= len(failed)

    @property
    def _left(self) -> int:
        return max(self._options.budget - self._n_queries, 0)

    @property
    def _starting(self) -> bool:
        """Whether the first points, which need no model, are still to come."""
        n = len(self._ledger.samples)
        return n == 0 or (n < _INITIAL and self._finished < 2 * _INITIAL and len(self._initial_points()) > 0)

    @property
    def _finished(self) -> int:
        return len(self._ledger.samples) + len(self._ledger.failures)

    def _initial_points(self) -> Tensor:
        ledger, reach = self._ledger, self._ledger.reach(self._first_scales)
        if not len(ledger.samples) and len(ledger.failures) - self._old_failures >= _GIVE_UP:
            z, reason = ledger.failures[-1]
            where = format_point(self._problem._names.inputs, z)
            raise SimulatorError(
                f"Every call of the simulator failed ({len(ledger.failures)} of them). At {where}: {reason}"
            )
        count = max(_INITIAL, self._options.batch)
        design = initial_design(self._early, count, reach, self._options.seed)
        fresh = reach.gap(design, torch.cat([reach.succeeded, reach.failed])) > 1e-3
        fresh &= ~(reach.distances(design, design) <= 1e-3).tril(-1).any(1)
        wanted = min(self._options.batch, max(self._left, 1), count - len(ledger.samples))
        return design[fresh][:wanted] if fresh.any() else fill_domain(reach, wanted)

    def _refresh(self) -> None:
        """Read the store again, since another process may have added to it."""
        before, evaluations = self._ledger, self._store.evaluations()
        if evaluations != before.evaluations:
            self._ledger, self._result = Ledger(evaluations, self._problem.domain), None
            if len(self._ledger.samples) and not len(before.samples):
                self._check_outputs(self._ledger.samples.y[0].tolist())

    def _check_outputs(self, y: list[float]) -> None:
        try:
            self._check_problem(len(y))
        except InputError as error:
            message = f"The simulator gave {len(y)} outputs, {y!r:.200}, and with those: {error}"
            if self._store.path:
                message += f" If the simulator is at fault, mend it and leave {self._store.path} behind."
            raise InputError(message) from error

    def _check_problem(self, n_g: int | None) -> None:
        self._options.check_lengths(n_g, check_before_queries(self._problem, n_g))

    def _current(self) -> State:
        """The round for the evaluations at hand, run now if it has not been."""
        seen = len(self._ledger.samples) + 2 * self._finished  # changes too when a failure becomes a success
        if self._state is not None and self._assessed == seen:
            return self._state
        state = self._state = run_round(
            self._problem, self._surrogate, self._options, self._ledger, self._first_scales, self._state
        )
        self._assessed, start = seen, time.perf_counter()
        if state.verdict.status is None:
            self._next = choose(state, self._options, min(self._options.batch, max(self._left, 1)))
        seconds = {**state.seconds, "choose": time.perf_counter() - start}
        left = state.verdict.confirmations_left
        note = f"confirming, {left} to go" if left else "" if state.verdict.status else state.verdict.message
        counts = len(self._rounds), self._n_queries, len(self._ledger.samples)
        self._rounds.append(Round(*counts, *_figures(state), seconds, note))
        for callback in self._callbacks:
            callback.on_round(self._rounds[-1])
        return state

    def _report(self) -> Result:
        ledger, options = self._ledger, self._options
        state = self._current() if len(ledger.samples) else None
        analysis = state.assessment.analysis if state and state.assessment else None
        if state and state.verdict.status and not self._starting:
            status, message = state.verdict.status, state.verdict.message
        else:
            status, message = Status.budget, _unfinished(state, self._n_queries, options.budget)
            if ledger.failures and not len(ledger.samples):
                message += f" The last call failed with: {ledger.failures[-1].reason}"
        jumps = crossed(state.assessment.solution.z.flatten(1, 2), state.model) if state and state.assessment else ()
        if jumps:
            outputs = self._problem._output_labels(len(jumps[0].size))
            message += f" {describe(jumps, self._problem._names.inputs, outputs)}"
        return Result(
            status,
            f"{message} {analysis._event_note() if analysis else ''}".strip(),
            *_figures(state),
            n_queries=self._n_queries,
            samples=ledger.samples,
            model=state.model if state else None,
            analysis=analysis,
            rounds=tuple(self._rounds),
            failures=ledger.failures,
            checks=ledger.checks(surrogate_name(self._surrogate)),
            problem=self._problem,
            jumps=jumps,
            trajectory_bound=analysis.trajectory_bound(options.Q)
            if analysis and options.goal == "trajectory"
            else None,
        )


class _OnRound(Callback):
    def __init__(self, function: Callable[[Round], Any]) -> None:
        self._function = function

    def on_round(self, round_: Round) -> None:
        self._function(round_)


def _figures(state: State | None) -> tuple[Any, Any, Any]:
    """The QoI, bound and tolerance. A problem without a QoI reports ‖x‖_Q in its place."""
    if state is None or state.assessment is None or state.verdict.bound is None:
        return math.nan, math.inf, math.nan
    assessment = state.assessment
    qoi = assessment.analysis.qoi if assessment.analysis.problem.qoi else assessment.public(assessment.value)
    return qoi, assessment.public(state.verdict.bound), assessment.public(assessment.tolerance)


def _unfinished(state: State | None, n_queries: int, budget: int) -> str:
    start = f"The budget of {budget} queries is spent" if n_queries >= budget else "The loop has not finished"
    if state is None:
        return f"{start}, and there is no sample yet."
    if state.assessment is None:
        return f"{start}, and the ODE cannot yet be solved with the surrogate. {state.verdict.message}"
    if left := state.verdict.confirmations_left:
        return f"{start}. The bound is within the tolerance, but needs {left} more to confirm it."
    return f"{start}. The bound is above the tolerance, and no query has confirmed it."


def _warn_if_starting_outside(problem: Problem, reach: Reach) -> None:
    start = starting_inputs(problem)
    for z in start[reach.outside(start, WELL_OUTSIDE)][:1]:
        where = format_point(problem._names.inputs, z)
        warnings.warn(f"The run starts at {where}, outside the domain {problem.domain.tolist()}.", stacklevel=4)


def _check_arguments(problem: Problem, surrogate: Surrogate, callbacks: Any) -> None:
    if not isinstance(problem, Problem):
        raise InputError(f"problem must be an adaptsurr.Problem; got {type(problem).__name__}.")
    if problem.domain is None:
        raise InputError("Refinement needs the problem's domain: one (low, high) for each input of g.")
    check_surrogate_on(surrogate, problem.domain)
    if not isinstance(callbacks, Sequence) or not all(
        isinstance(c, Callback) or (callable(c) and not isinstance(c, type)) for c in callbacks
    ):
        raise InputError(f"callbacks must be a list of Callback objects or functions; got {callbacks!r:.100}.")
