"""What a forward solve gives: a trajectory, or a failure that keeps the part that was solved."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from adaptsurr.basics.tensors import F64, evenly_spaced
from adaptsurr.errors import SolveFailed
from adaptsurr.ode.events.detector import Firing
from adaptsurr.ode.steppers.step import Step, quartic
from adaptsurr.ode.system import OdeSystem

MAX_STEPS = 100_000
MAX_WORK = 20 * MAX_STEPS  # in calls of the right-hand side, so that rejected steps count too
_SITES_KEPT = 32  # of a failed solve
_BLOCK = 100_000


@dataclass(frozen=True)
class Trajectory:
    """A piecewise quartic through the solver's steps. A member keeps its last state beyond its `end`.

    At the time of a reset, it has the state before it.
    """

    knots: Tensor  # (n_k + 1,)
    coefficients: Tensor  # powers of the position within a step: (n_s, n_k, 5, n_x)
    end: Tensor  # (n_s,)
    fired: Tensor  # whether an event set `end`: (n_s,)
    work: int = 0  # that the solve took
    firings: tuple[Firing, ...] = ()  # in the order of time

    @classmethod
    def from_steps(cls, steps: list[Step], work: int = 0, firings: Sequence[Firing] = ()) -> Trajectory:
        t0, t1, *vectors = zip(*steps, strict=True)
        knots = torch.tensor([*t0, t1[-1]], dtype=F64)
        coefficients = quartic(knots.diff()[:, None], *(torch.stack(vector, 1) for vector in vectors))
        end, fired = knots[-1].repeat(len(coefficients)), torch.zeros(len(coefficients), dtype=torch.bool)
        for firing in (firing for firing in firings if firing.final):
            end[firing.member], fired[firing.member] = firing.time, True
        return cls(knots, coefficients, end, fired, work, tuple(firings))

    def times(self, t: Tensor) -> Tensor:
        """Shared times (...) as each member sees them, stopped at its end: (n_s, ...)."""
        return torch.minimum(t, self.end.reshape(-1, *[1] * t.dim()))

    def states(self, t: Tensor) -> Tensor:
        """x at each member's own times: (n_s, ...) -> (n_s, ..., n_x)."""
        size = max(_BLOCK // (len(t) * self.coefficients.shape[-1]), 1)
        if t.numel() > size * len(t):  # in blocks, since the coefficients take five times the room
            return torch.cat([self.states(part) for part in t.flatten(1).split(size, 1)], 1).reshape(*t.shape, -1)
        (c0, c1, c2, c3, c4), s, _ = self._locate(t)
        return c0 + s * (c1 + s * (c2 + s * (c3 + s * c4)))

    def slopes(self, t: Tensor) -> Tensor:
        (_, c1, c2, c3, c4), s, h = self._locate(t)
        return (c1 + s * (2 * c2 + s * (3 * c3 + 4 * s * c4))) / h

    def _locate(self, t: Tensor) -> tuple[tuple[Tensor, ...], Tensor, Tensor]:
        step = torch.searchsorted(self.knots[1:-1], t.contiguous())
        member = torch.arange(len(t)).reshape(-1, *[1] * (t.dim() - 1))
        h = self.knots.diff()[step]
        return self.coefficients[member, step].unbind(-2), ((t - self.knots[step]) / h)[..., None], h[..., None]


def out_of_work(system: OdeSystem, solved: Trajectory | None, time: float, work: float) -> SolveFailed:
    error = failure(system, solved, time, f"it reached its limit of {work:.0f} evaluations of the dynamics.")
    error.out_of_work = work < MAX_WORK
    return error


def failure(system: OdeSystem, solved: Trajectory | None, time: float, cause: str) -> SolveFailed:
    shown = system.form.clock(time)
    error = SolveFailed(f"The integration failed at t = {shown:.6g}: {cause}", shown)
    t0 = system.form.t_span[0]
    if solved is None:
        t, x = torch.full((system.n_s, 1), t0, dtype=F64), system.form.x0[:, None]
    else:
        t = solved.times(torch.cat([solved.knots.clamp(max=time), torch.linspace(t0, time, 200, dtype=F64)]).unique())
        x = solved.states(t)
    error.inputs, error.solved = [], solved
    for by_site in system.surrogates.split_inputs(system.inputs(t, x)):
        z = by_site[:, :, evenly_spaced(by_site.shape[2], _SITES_KEPT)].transpose(1, 2).flatten(0, 2)
        error.inputs.append(z[z.isfinite().all(-1)])
    return error


def name_state(system: OdeSystem, member: int, state: int) -> str:
    return f"state {system.form.state_labels[state]}{name_member(system, member)}"


def name_member(system: OdeSystem, member: int) -> str:
    return f" of member {member}" if system.form.is_ensemble else ""
