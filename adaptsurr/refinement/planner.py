"""What lets the loop serve a problem that changes from round to round, as an optimum does."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, Protocol

from adaptsurr.form import Form
from adaptsurr.refinement.calibration import CalibratedModel
from adaptsurr.refinement.goals import Assessment
from adaptsurr.refinement.result import Result, Round
from adaptsurr.refinement.stopping.situation import Situation
from adaptsurr.refinement.stopping.verdict import Verdict


class Planner(Protocol):
    identity: str  # joins the problem's fingerprint

    def solve(
        self, models: Sequence[CalibratedModel], assess: Callable[[Form], Assessment], memory: dict[str, Any] | None
    ) -> Assessment:
        """Choose the problem for these models, and assess it. A new process starts from the last stored `memory`."""

    def judge(self, now: Situation) -> Verdict | None:
        """By its own checks and the loop's. None if a check has changed the problem, which must be solved again."""

    def annotate(self, round_: Round) -> Round:
        """With its own figures for the last round."""

    def memory(self) -> dict[str, Any]:
        """JSON, stored with each forecast."""

    def finish(self, result: Result) -> Result: ...
