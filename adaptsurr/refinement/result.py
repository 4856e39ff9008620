"""What the loop reports."""

from __future__ import annotations

from dataclasses import dataclass, field
from enum import StrEnum
from typing import TYPE_CHECKING, Any, NamedTuple

from torch import Tensor

from adaptsurr.analysis.analysis import Analysis, TrajectoryBound, brief
from adaptsurr.problem import Problem

if TYPE_CHECKING:
    from adaptsurr.refinement.calibration import CalibratedModel


class Status(StrEnum):
    """Why the loop stopped."""

    converged = "converged"
    budget = "budget"
    stalled = "stalled"
    blocked = "blocked"


@dataclass(frozen=True, eq=False)
class Samples:
    """Successful evaluations: z (n, n_z) and y (n, n_g)."""

    z: Tensor
    y: Tensor

    def __len__(self) -> int:
        return len(self.z)

    def __iter__(self) -> Any:
        """Unpacks as (z, y), so that it can be passed as `data=`."""
        return iter((self.z, self.y))

    def __repr__(self) -> str:
        return f"Samples(n={len(self.z)}, n_z={self.z.shape[1]}, n_g={self.y.shape[1]})"


class Failure(NamedTuple):
    z: Tensor
    reason: str


class Jump(NamedTuple):
    """g jumps, or changes too steeply to tell, between two samples (n_z,). `size` (n_g,) is zero for smooth outputs."""

    before: Tensor
    after: Tensor
    size: Tensor


class Check(NamedTuple):
    """A query as a test of the model that asked for it, for each output: (n_g,) each."""

    error: Tensor
    epsilon: Tensor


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


@dataclass(frozen=True, eq=False)
class Result:
    """The answer and its bound. `qoi`, `bound` and `tolerance` have the shape of `Analysis.qoi`.

    For goal="trajectory", `bound` and `tolerance` are on ‖δx‖_Q, one for each member, and `trajectory_bound` is set.
    `model` is None until a query has succeeded, and `analysis` while the ODE cannot be solved.
    """

    status: Status
    message: str
    qoi: Any
    bound: Any
    tolerance: Any
    n_queries: int
    samples: Samples
    model: CalibratedModel | None
    analysis: Analysis | None
    rounds: tuple[Round, ...]
    failures: tuple[Failure, ...]
    checks: tuple[Check, ...]
    problem: Problem
    trajectory_bound: TrajectoryBound | None = field(default=None)
    jumps: tuple[Jump, ...] = ()

    @property
    def input_scales(self) -> tuple[str, ...]:
        """What was chosen for each input: "linear", "log" or "integer". Empty while there is no model."""
        return self.model.inputs.names if self.model else ()

    @property
    def output_scales(self) -> tuple[str, ...]:
        return self.model.outputs.names if self.model else ()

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
