"""The facts of a round that the checks share. The costly ones are worked out only when asked for."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from adaptsurr.analysis.replay import Replay
from adaptsurr.refinement.candidates import Candidates
from adaptsurr.refinement.forecast import Forecast, Outlook
from adaptsurr.refinement.goals import Assessment
from adaptsurr.refinement.parts import Part
from adaptsurr.refinement.paths import path_of
from adaptsurr.refinement.stopping.confirmation import CONFIRMATIONS, FEW, confirm

_NARROW = 0.02  # share of the run that brackets may take up, if nothing but a replay tests the errors


class Confirmation(NamedTuple):
    left: tuple[int, ...]  # queries, for each term
    bound: Tensor  # the largest over the confirming queries
    blind: bool  # some are for a term that seems not to matter


@dataclass(frozen=True)
class Situation:
    assessment: Assessment
    parts: list[Part]
    candidates: list[Candidates]
    history: list[Forecast]  # of all finished queries of this problem, oldest first
    problem: str  # its fingerprint

    @cached_property
    def exhausted(self) -> bool:
        """Whether the trajectory has no new point to query."""
        return all(choices.exhausted for choices in self.candidates)

    @cached_property
    def within(self) -> bool:
        """Whether the first-order bound meets the tolerance."""
        return bool((self.assessment.bound <= self.assessment.tolerance).all())

    @cached_property
    def met(self) -> bool:
        """Whether it does after the replay too."""
        return self.within and bool((self.bound <= self.assessment.tolerance).all())

    @cached_property
    def bound(self) -> Tensor:
        assessment = self.assessment
        if self.replay is None:
            return assessment.bound
        earlier = assessment.bound if any(self.confirmation.left) else self.confirmation.bound
        return torch.maximum(earlier, self.replay.change + assessment.solver_error)

    @cached_property
    def replay(self) -> Replay | None:
        """It costs several solves, so it waits for the end, unless one has failed before."""
        doubted = any(forecast.outlook == Outlook.nonlinear for forecast in self.history)
        return self.assessment.replay() if self.within and (doubted or not any(self.confirmation.left)) else None

    @cached_property
    def confirmation(self) -> Confirmation:
        lefts, bound, blind = [], self.assessment.bound, False
        for k, (part, choices) in enumerate(zip(self.parts, self.candidates, strict=True)):
            account, reach, path = part.account, part.reach, self.inputs(k)
            tests = account.ledger.tests(account.surrogate_name)
            own = [test for test in tests if test.forecast.problem in (self.problem, None)]
            left, largest = confirm(own, self.assessment, reach, path)
            unseen = self._queries_while_blind(k, path) if self.hardly_depends_on(k) else 0
            lefts.append(0 if choices.exhausted else max(left, unseen))
            bound, blind = torch.maximum(bound, largest), blind or unseen > 0
        return Confirmation(tuple(lefts), bound, blind)

    def hardly_depends_on(self, k: int) -> bool:
        """Then any ε passes, yet g may matter beyond a threshold. So samples on the trajectory must speak for it."""
        assessment = self.assessment
        unfired = not all(times for member in assessment.solution.event_times() for times in member.values())
        return unfired or bool((assessment.total(assessment.of_term(k)) <= assessment.tolerance).any())

    def _queries_while_blind(self, k: int, path: Tensor) -> int:
        """How many more term k needs, where only the replay can show that it matters.

        A replay leaves the brackets of jumps out, so they must be narrow. A wide one may be a wave between few samples.
        """
        part, assessment = self.parts[k], self.assessment
        missing = FEW - int(part.reach.on_path(part.reach.succeeded, path).sum())
        if part.model.piece(path[:1]) is None:
            return missing
        along = path_of(assessment.solution, k, assessment.urgency())
        time_in_brackets = along.dt[part.model.bracket(along.z).any(-1)].sum()
        return max(missing, CONFIRMATIONS) if time_in_brackets > _NARROW * along.dt.sum() else missing

    def inputs(self, k: int) -> Tensor:
        """Term k's, along the trajectory: (m, n_z)."""
        return path_of(self.assessment.solution, k, self.assessment.urgency()).z

    def where(self, test: Callable[[Part, Tensor], Tensor]) -> Tensor:
        """test(part, z (m, n_z)) -> (m,), for every output along the trajectory: (n_s, N, 3, G)."""
        return self.assessment.each(lambda k, z, _: test(self.parts[k], z)[:, None])
