"""One term's dealings with its simulator: what was asked, what came back, and the first points."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from adaptsurr._tensors import F64, format_point
from adaptsurr._text import printable
from adaptsurr.errors import InputError, SimulatorError
from adaptsurr.form import Form, TermForm
from adaptsurr.integration.trials import early_inputs, starting_inputs
from adaptsurr.model import Surrogate, check_surrogate_on
from adaptsurr.refinement.acquisition import fill_domain
from adaptsurr.refinement.candidates import initial_design
from adaptsurr.refinement.framing import first_scales
from adaptsurr.refinement.ledger import Ledger
from adaptsurr.refinement.options import noise_of
from adaptsurr.refinement.reach import WELL_OUTSIDE
from adaptsurr.refinement.records import Failure
from adaptsurr.simulators.evaluation import Outcome
from adaptsurr.simulators.faults import Lost
from adaptsurr.storage.store import Store
from adaptsurr.storage.told import Told, match, read_data

_INITIAL = 3  # points before the first fit, whatever n_z: those on the trajectory are worth more
_GIVE_UP = 4  # failures, with no success, after which the simulator itself is taken to be broken


class Account:
    """Making one checks its settings, and touches no file. `open` does that."""

    def __init__(self, term: TermForm, surrogate: Surrogate, noise: Any, data: Any) -> None:
        if term.domain is None:
            raise InputError(
                f"Refinement needs the problem's domain: one (low, high) for each input of {term.name or 'g'}."
            )
        check_surrogate_on(surrogate, term.domain)
        self.term, self.surrogate, self.noise = term, surrogate, noise_of(noise, term)
        self.surrogate_name = type(surrogate).__name__  # forecasts calibrate only the kind that made them
        self.ledger = Ledger([], term.domain)
        self.n_queries = 0
        self._given = [] if data is None else read_data(data, term)
        self._doubted: list[int] = []  # failures that may be the simulator's, not their points'

    def open(self, form: Form, store: Any) -> None:
        self._early = early_inputs(form, self.term)
        self.first_scales = first_scales(self.term, self._early)
        self.store = Store.for_term(store, self.term)
        start = starting_inputs(form, self.term).reshape(-1, self.term.n_z)
        for z in start[self.ledger.reach(self.first_scales).outside(start, WELL_OUTSIDE)][:1]:
            where = format_point(self.term.input_labels, z)
            warnings.warn(f"The run starts at {where}, outside the domain {self.term.domain.tolist()}.", stacklevel=5)
        self.refresh()

    def store_given(self) -> None:
        self.store.record(match(self._given, self.ledger.evaluations, self.term))
        self.refresh()
        self._old_failures = len(self.ledger.failures)

    @property
    def n_g(self) -> int | None:
        """None while nothing shows it."""
        given = next((len(outcome.y) for _, outcome in self._given if outcome.y), None)
        return self.ledger.samples.y.shape[1] or len(self.term.output_names or ()) or given or self.term.n_g

    @property
    def finished(self) -> int:
        return len(self.ledger.samples) + len(self.ledger.failures)

    def refresh(self) -> None:
        """Read the store again, since another process may have added to it."""
        if (evaluations := self.store.evaluations()) != self.ledger.evaluations:
            self.ledger = Ledger(evaluations, self.term.domain)

    def record(self, told: list[Told]) -> list[Failure]:
        """The one place where true evaluations are stored and counted. Returns the failures among them."""
        self.refresh()
        rows = match(told, self.ledger.evaluations, self.term)
        self.store.record(rows)
        self.n_queries += len(rows)
        if any(row in self._doubted[:1] and outcome.y for row, _, outcome in rows):
            self.store.reopen(self._doubted[1:])
        self.refresh()
        simulator_works = any(outcome.y and outcome.seconds is not None for _, _, outcome in rows)
        if simulator_works and (unlucky := self.ledger.owed_more_tries):
            self.store.reopen(unlucky, anew=False)
            self.refresh()
        return [Failure(torch.tensor(z, dtype=F64), outcome.failure) for _, z, outcome in rows if outcome.failure]

    def count_losses(self, lost: Sequence[tuple[list[float], Lost]]) -> list[Told]:
        """Returns, as failures to record, the points that have used up their tries.

        A worker that dies may take several calls with it. Nothing shows which killed it, so none uses up a try.
        """
        alone = len(lost) == 1
        spent = []
        for z, loss in lost:
            reason, evaluation = printable(str(loss)), self.ledger.request(z)
            if evaluation is None:
                continue
            self.store.record_loss(evaluation.id, alone, reason)
            tries = evaluation.tries_lost + 1
            if alone and tries >= self.ledger.tries_allowed:
                spent.append((z, Outcome(None, f"Lost in all {tries} tries. {reason}")))
        return spent

    def reopen_failures(self, retry: bool) -> None:
        """Even without `retry`, a run that gave up gets its first point again, and if that works, the rest."""
        failed = [e.id for e in self.ledger.evaluations if e.failure is not None]
        if not retry:
            self._doubted = failed if not len(self.ledger.samples) and len(failed) >= _GIVE_UP else []
            failed = self._doubted[:1]
        self.store.reopen(failed)
        self._old_failures -= len(failed)

    def starting(self, batch: int, seed: int) -> bool:
        """Whether the first points, which need no model, are still to come."""
        n = len(self.ledger.samples)
        return n == 0 or (n < _INITIAL and self.finished < 2 * _INITIAL and len(self.first_points(batch, seed)) > 0)

    def first_points(self, batch: int, seed: int) -> Tensor:
        ledger, reach = self.ledger, self.ledger.reach(self.first_scales)
        if not len(ledger.samples) and len(ledger.failures) - self._old_failures >= _GIVE_UP:
            z, reason = ledger.failures[-1]
            where = format_point(self.term.qualified_inputs, z)
            raise SimulatorError(
                f"Every call of the simulator failed ({len(ledger.failures)} of them). At {where}: {reason}"
            )
        count = max(_INITIAL, batch)
        design = initial_design(self._early, count, reach, seed)
        fresh = reach.gap(design, torch.cat([reach.succeeded, reach.failed])) > 1e-3
        fresh &= ~(reach.distances(design, design) <= 1e-3).tril(-1).any(1)
        wanted = min(batch, count - len(ledger.samples))
        return design[fresh][:wanted] if fresh.any() else fill_domain(reach, wanted)
