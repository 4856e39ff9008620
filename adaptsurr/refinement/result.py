"""What the loop reports."""

from __future__ import annotations

from dataclasses import dataclass, field
from enum import StrEnum
from typing import Any

from torch import Tensor

from adaptsurr._tensors import brief
from adaptsurr.analysis.analysis import Analysis, TrajectoryBound
from adaptsurr.analysis.named import Answer
from adaptsurr.form import Form, TermForm
from adaptsurr.integration.solution import Solution
from adaptsurr.refinement.calibration import CalibratedModel
from adaptsurr.refinement.records import Check, Failure, Jump, Samples
from adaptsurr.statement.problem import Problem


class Status(StrEnum):
    """Why the loop stopped."""

    converged = "converged"
    budget = "budget"
    stalled = "stalled"
    blocked = "blocked"


@dataclass(frozen=True, eq=False)
class Round:
    """One fit and its analysis. If the ODE could not be solved, `qoi` is NaN and `bound` infinite."""

    index: int
    n_queries: int
    n_samples: int
    qoi: Any
    bound: Any
    tolerance: Any
    seconds: dict[str, float]  # spent on "fit", "analyze" and "choose"
    note: str = ""
    labels: tuple[str, ...] = ()  # of the entries of `bound`, if they have names
    # The rest are an optimisation's.
    gap: float | None = None  # infinite until the bounds are met
    objective: str = ""  # its label
    violation: float | None = None  # of the constraint that is missed by most beside its tolerance, in its own unit
    violated: str = ""  # that constraint's label, if any is missed


@dataclass(frozen=True, eq=False)
class TermResult:
    """What a run found out about one term. `model` is None until a query has succeeded."""

    term: TermForm = field(repr=False)
    n_queries: int
    samples: Samples
    failures: tuple[Failure, ...]
    model: CalibratedModel | None
    checks: tuple[Check, ...] = field(repr=False)
    jumps: tuple[Jump, ...] = field(repr=False)
    share: float  # of the first-order bound that is furthest from its tolerance; NaN if there is none

    @property
    def input_scales(self) -> tuple[str, ...]:
        """What was chosen for each input: "linear", "log" or "integer". Empty while there is no model."""
        return self.model.inputs.names if self.model else ()

    @property
    def output_scales(self) -> tuple[str, ...]:
        return self.model.outputs.names if self.model else ()


@dataclass(frozen=True, eq=False)
class Result:
    """The answer and its bound. `qoi`, `bound` and `tolerance` have the shape of `Analysis.qoi`.

    For goal="trajectory", `bound` and `tolerance` are on ‖δx‖_Q, one for each member, and `trajectory_bound` is set.
    `analysis` is None while the ODE cannot be solved. From `samples` to `output_scales`, see `TermResult`.
    """

    status: Status
    message: str
    qoi: Any
    bound: Any
    tolerance: Any
    n_queries: int
    samples: Any
    failures: Any
    model: Any
    checks: Any
    jumps: Any
    input_scales: Any
    output_scales: Any
    analysis: Analysis | None
    rounds: tuple[Round, ...]
    problem: Problem
    trajectory_bound: TrajectoryBound | None
    answers: dict[str, Answer]  # empty unless the problem's qoi is a dict
    # The same with every axis, for the reports.
    form: Form
    parts: tuple[TermResult, ...]
    solution: Solution | None
    # The message's two parts: why the run ended, and what else it found.
    verdict: str = ""
    remarks: str = ""

    @property
    def terms(self) -> dict[str, TermResult]:
        """Empty for a problem without terms."""
        return {part.term.name: part for part in self.parts if part.term.name}

    def __repr__(self) -> str:
        return (
            f"Result({self.status}: qoi={brief(self.qoi)}, bound={brief(self.bound, 3)}, "
            f"tolerance={brief(self.tolerance, 3)}, n_queries={self.n_queries})"
        )


class Callback:
    """Watches a run. Override what you need. A plain function in `callbacks=` stands for `on_round`."""

    def on_query(self, z: Tensor) -> None:
        """The points (k, n_z) are about to be evaluated."""

    def on_failure(self, failure: Failure) -> None:
        """A query has failed, at `failure.z` and for `failure.reason`."""

    def on_round(self, round_: Round) -> None:
        """A round has its bound."""

    def on_finish(self, result: Result) -> None:
        """The loop has stopped."""

    def on_abort(self, error: BaseException) -> None:
        """`refine` is about to raise this error, which may be a KeyboardInterrupt."""
