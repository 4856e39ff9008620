"""The loop itself. `refine` and `Refinement` are two ways to drive it."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import asdict
from typing import Any

from torch import Tensor

from adaptsurr.errors import InputError
from adaptsurr.form import Form
from adaptsurr.integration.trials import check_before_queries
from adaptsurr.refinement.account import Account
from adaptsurr.refinement.choosing import Choice, choose, forecasts
from adaptsurr.refinement.options import Options, check_length
from adaptsurr.refinement.planner import Planner
from adaptsurr.refinement.result import Callback, Result, Round
from adaptsurr.refinement.rounds import LastRound, State, run_round
from adaptsurr.refinement.summing_up import figures, sum_up
from adaptsurr.storage.store import store_paths
from adaptsurr.storage.told import Told
from adaptsurr.surrogates.gaussian_process import GaussianProcess


class Run:
    """The stores are its only memory, so a run that is continued is the same run."""

    def __init__(
        self,
        form: Form,
        surrogate: Any,
        planning: Callable[[Options], Planner] | None = None,
        /,
        *,
        noise: Any = 0,
        data: Any = None,
        store: Any = None,
        callbacks: Sequence[Any] = (),
        **options: Any,
    ) -> None:
        self.form, self.callbacks = form, _as_callbacks(callbacks)
        surrogates = form.for_terms("surrogate", surrogate, GaussianProcess(), shared=True)
        noises, tables = form.for_terms("noise", noise, 0, shared=True), form.for_terms("data", data, None)
        self.accounts = list(map(Account, form.terms, surrogates, noises, tables))
        self.options = Options.checked(form, **options)
        self._planner = planning(self.options) if planning else None
        self._rounds: list[Round] = []
        self._state: State | None = None
        self._last: LastRound | None = None
        self._choice: Choice | None = None
        self._assessed: list[int] = []  # what `_state` has seen of each account
        self._result: Result | None = None
        self._check_problem()
        self._ledgers = [account.ledger for account in self.accounts]
        for account, path in zip(self.accounts, store_paths(form, store), strict=True):
            account.open(form, path)
        self.refresh()
        for account in self.accounts:
            account.store_given()
        self.refresh()

    @property
    def n_queries(self) -> int:
        return sum(account.n_queries for account in self.accounts)

    @property
    def done(self) -> bool:
        """After new values, reading it runs a round."""
        self.refresh()
        if self._result is None and (self._left == 0 or not self._waiting):
            starting = self._starting
            stuck = not len(self._first_points(starting)) if starting and self._left else False
            if (not starting and self._current().verdict.status is not None) or self._left == 0 or stuck:
                self._result = self._sum_up()
                for callback in self.callbacks:
                    callback.on_finish(self._result)
        return self._result is not None

    @property
    def result(self) -> Result:
        return self._result if self.done and self._result else self._sum_up()

    @contextmanager
    def turn(self) -> Iterator[None]:
        """While this is held, no other run on the same stores asks for anything."""
        with ExitStack() as stack:
            for account in sorted(self.accounts, key=lambda account: str(account.store.path)):  # against deadlock
                stack.enter_context(account.store.turn())
            yield

    def ask(self) -> list[tuple[Account, Tensor]]:
        """The points that wait for their values. New ones are of one term, and none come once the run is done."""
        if self.done:
            return []
        if not self._waiting:
            if account := self._starting:
                z = self._first_points(account)
                notes: list[Any] = [None] * len(z)
            else:
                state = self._current()
                assert self._choice is not None
                account, z = self._choice.part.account, self._choice.z
                notes = [asdict(forecast) for forecast in forecasts(state, self._choice, self.options.goal)]
            account.store.add_pending(z.tolist(), notes)
            self.refresh()
        asked, left = [], self._left
        for account in self._waiting:
            if len(z := account.ledger.pending[:left].clone()):
                asked.append((account, z))
                left -= len(z)
        return asked

    def record(self, account: Account, told: list[Told]) -> None:
        failures = account.record(told)
        self.refresh()
        for failure in failures:
            for callback in self.callbacks:
                callback.on_failure(failure)

    def refresh(self) -> None:
        for k, account in enumerate(self.accounts):
            account.refresh()
            before, self._ledgers[k] = self._ledgers[k], account.ledger
            if account.ledger is not before:
                self._result = None
                if len(account.ledger.samples) and not len(before.samples):
                    self._check_first_outputs(account)

    @property
    def _left(self) -> int:
        return max(self.options.budget - self.n_queries, 0)

    @property
    def _waiting(self) -> list[Account]:
        return [account for account in self.accounts if len(account.ledger.pending)]

    @property
    def _starting(self) -> Account | None:
        """The cheapest goes first, so that a fault in the problem shows at the least cost."""
        starting = (account for account in self.accounts if account.starting(self.options.batch, self.options.seed))
        return min(starting, key=lambda account: (len(account.ledger.samples) > 0, account.term.cost), default=None)

    def _first_points(self, account: Account) -> Tensor:
        return account.first_points(self.options.batch, self.options.seed)[: max(self._left, 1)]

    def _check_problem(self) -> None:
        self.options.check_lengths(check_before_queries(self.form, [account.n_g for account in self.accounts]))
        for account in self.accounts:
            check_length("noise", account.noise, account.n_g, "output")

    def _check_first_outputs(self, account: Account) -> None:
        try:
            self._check_problem()
        except InputError as error:
            y = account.ledger.samples.y[0].tolist()
            message = f"The simulator gave {len(y)} outputs, {y!r:.200}, and with those: {error}"
            if account.store.path:
                message += f" If the simulator is at fault, mend it and leave {account.store.path} behind."
            raise InputError(message) from error

    def _current(self) -> State:
        """The round for the evaluations at hand, run now if it has not been."""
        # This changes too when a failure becomes a success.
        seen = [len(account.ledger.samples) + 2 * account.finished for account in self.accounts]
        if self._state is not None and self._assessed == seen:
            return self._state
        self._state = None  # a large problem has no room for two solutions
        state = self._state = run_round(self.form, self.accounts, self.options, self._planner, self._last)
        self._last = LastRound(state.parts, state.problem)
        self._assessed, start, verdict = seen, time.perf_counter(), state.verdict
        if verdict.status is None:
            self._choice = choose(state, self.options, min(self.options.batch, max(self._left, 1)))
        seconds = {**state.seconds, "choose": time.perf_counter() - start}
        left = sum(verdict.confirmations_left)
        note = f"confirming, {left} to go" if left else "" if verdict.status else verdict.message
        labels = tuple(column.label for column in self.form.columns if self.options.goal == "qoi") or (
            "trajectory",
        ) * (self.options.goal != "qoi")
        counts = len(self._rounds), self.n_queries, sum(len(account.ledger.samples) for account in self.accounts)
        round_ = Round(*counts, *figures(state), seconds, note, labels)
        self._rounds.append(self._planner.annotate(round_) if self._planner else round_)
        for callback in self.callbacks:
            callback.on_round(self._rounds[-1])
        return state

    def _sum_up(self) -> Result:
        state = self._current() if all(len(account.ledger.samples) for account in self.accounts) else None
        judged = state is not None and not self._starting
        form = state.assessment.solution.system.form if state and state.assessment else self.form
        result = sum_up(form, self.accounts, self.options, state, judged, tuple(self._rounds))
        return self._planner.finish(result) if self._planner else result


class _OnRound(Callback):
    def __init__(self, function: Callable[[Round], Any]) -> None:
        self._function = function

    def on_round(self, round_: Round) -> None:
        self._function(round_)


def _as_callbacks(callbacks: Any) -> list[Callback]:
    if not isinstance(callbacks, Sequence) or not all(
        isinstance(c, Callback) or (callable(c) and not isinstance(c, type)) for c in callbacks
    ):
        raise InputError(f"callbacks must be a list of Callback objects or functions; got {callbacks!r:.100}.")
    return [c if isinstance(c, Callback) else _OnRound(c) for c in callbacks]
