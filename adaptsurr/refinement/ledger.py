"""The evaluations so far, as the loop needs them."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from adaptsurr._tensors import F64
from adaptsurr.refinement.forecast import Forecast, Test
from adaptsurr.refinement.reach import Reach
from adaptsurr.refinement.records import Check, Failure, Samples
from adaptsurr.refinement.selection import MOST_FITTED
from adaptsurr.simulators.faults import FEWEST_TRIES, LATER_TRIES, tries_allowed
from adaptsurr.storage.store import Evaluation
from adaptsurr.surrogates.scales import InputScales


@dataclass(frozen=True)
class Ledger:
    """A snapshot of the store."""

    evaluations: list[Evaluation]
    domain: Tensor

    @cached_property
    def samples(self) -> Samples:
        rows = [e for e in self.evaluations if e.y is not None]
        y = torch.tensor([e.y for e in rows], dtype=F64) if rows else torch.zeros(0, 0, dtype=F64)
        return Samples(self._points(rows), y)

    @cached_property
    def own(self) -> Tensor:
        """Which samples a model asked for."""
        return torch.tensor([e.forecast is not None for e in self.evaluations if e.y is not None], dtype=torch.bool)

    @cached_property
    def large(self) -> bool:
        return int((~self.own).sum()) > MOST_FITTED

    @cached_property
    def failures(self) -> tuple[Failure, ...]:
        return tuple(
            Failure(torch.tensor(e.z, dtype=F64), e.failure) for e in self.evaluations if e.failure is not None
        )

    @cached_property
    def pending(self) -> Tensor:
        """Points asked for and not answered, less any that a narrower domain now forbids."""
        z = self._points([e for e in self.evaluations if e.pending])
        return z[~self.reach(InputScales.linear(self.domain)).outside(z)]

    @cached_property
    def tries_allowed(self) -> int:
        finished = [e for e in self.evaluations if e.y is not None and e.seconds is not None]
        return tries_allowed(sum(e.tries_lost for e in finished), len(finished))

    @property
    def owed_more_tries(self) -> list[int]:
        """The ids of points that were given up, and get another try once the simulator is seen to work."""
        return [e.id for e in self.evaluations if _given_up(e) and e.tries_lost < self.tries_allowed + LATER_TRIES]

    def request(self, z: list[float]) -> Evaluation | None:
        return next((e for e in reversed(self.evaluations) if e.pending and e.z == z), None)

    def reach(self, scales: InputScales) -> Reach:
        failed = self._points([e for e in self.evaluations if e.failure is not None])
        return Reach(self.domain, scales, self.samples.z, failed)

    def tests(self, surrogate: str) -> list[Test]:
        """The successful queries that this surrogate forecast, oldest first, each with its true value."""
        return [Test(forecast, e.z, e.y) for forecast, e in self._forecasts(surrogate) if e.y is not None]

    def history(self, surrogate: str, problem: str) -> list[Forecast]:
        """The forecasts of the finished queries of the problem with this fingerprint, failed ones too, oldest first."""
        return [forecast for forecast, _ in self._forecasts(surrogate) if forecast.problem in (problem, None)]

    def checks(self, surrogate: str) -> tuple[Check, ...]:
        rows = (torch.tensor([y, f.prediction, f.epsilon], dtype=F64) for f, _, y in self.tests(surrogate))
        return tuple(Check((y - prediction).abs(), epsilon) for y, prediction, epsilon in rows)

    def _forecasts(self, surrogate: str) -> list[tuple[Forecast, Evaluation]]:
        pairs = [(Forecast(**e.forecast), e) for e in self.evaluations if e.forecast and not e.pending]
        return [(forecast, e) for forecast, e in pairs if forecast.surrogate == surrogate]

    def _points(self, rows: list[Evaluation]) -> Tensor:
        return torch.tensor([e.z for e in rows], dtype=F64).reshape(-1, len(self.domain))


def _given_up(evaluation: Evaluation) -> bool:
    """Whether a point failed only by being lost. A failure that the simulator itself reported has that call's time.

    Shared losses are counted here, since older stores have points that were given up with them.
    """
    never_answered = evaluation.failure is not None and evaluation.seconds is None
    return never_answered and len(evaluation.losses) >= FEWEST_TRIES
