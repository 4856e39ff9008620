"""How far a forward solve has come. The driver writes this record, and the diagnosis reads it."""

from __future__ import annotations

from dataclasses import dataclass, field

from torch import Tensor

from adaptsurr.ode.events.firing import Firing
from adaptsurr.ode.steppers.step import Step
from adaptsurr.ode.trajectory import Trajectory


@dataclass
class Progress:
    t: float
    x: Tensor  # at t, after any reset: (n_s, n_x)
    steps: list[Step] = field(default_factory=list)
    firings: list[Firing] = field(default_factory=list)

    def trajectory(self, work: int) -> Trajectory | None:
        """Return the part that is solved, or None before the first step."""
        return Trajectory.from_steps(self.steps, work, self.firings) if self.steps else None
