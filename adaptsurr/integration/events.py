"""Where each member's event first changes sign. It may do so inside a step, and change back."""

from __future__ import annotations

import torch
from torch import Tensor

from adaptsurr._tensors import EIGHTHS, F64
from adaptsurr.integration.system import System
from adaptsurr.integration.trajectory import Trajectory

_DIPS = 32  # closest approaches that are searched for a brief crossing


def end_at_events(system: System, trajectory: Trajectory) -> Trajectory:
    """A start at zero is no change of sign."""

    def event(t: Tensor) -> Tensor:
        return system.event(t, trajectory.states(t))

    knots, members = trajectory.knots, torch.arange(system.n_s)
    leaving = knots[0].lerp(knots[1], 0.5 ** torch.arange(4, 24, dtype=F64))  # shows the side after a start at zero
    t = trajectory.times(torch.cat([knots[:-1, None].lerp(knots[1:, None], EIGHTHS).flatten(), leaving]).unique())
    values = event(t)
    side = values[members, (values != 0).int().argmax(1), None].sign()

    dips = closest_approaches(side * values, _DIPS)
    low, high = (t.gather(1, (dips + shift).clamp(0, t.shape[1] - 1))[..., None] for shift in (-1, 1))
    for _ in range(12):  # each pass keeps a quarter
        trials = low.lerp(high, EIGHTHS)
        lowest = (side[..., None] * event(trials)).argmin(-1, keepdim=True)
        low, high = (trials.gather(2, (lowest + shift).clamp(0, 8)) for shift in (-1, 1))
    t = torch.cat([t, trials.gather(2, lowest)[..., 0]], 1).sort().values

    sign = event(t).sign()
    started = (sign == side).cummax(1).values
    fired = ((sign != side) & started).any(1)
    for _ in range(17):  # each pass keeps an eighth of the bracket
        after = ((sign != side) & started).int().argmax(1).clamp(min=1)
        t = t[members, after - 1, None].lerp(t[members, after, None], EIGHTHS)
        sign, started = event(t).sign(), EIGHTHS > 0
    end = torch.where(fired, t[:, -1], trajectory.end)
    n_k = int(torch.searchsorted(knots, end.max()))
    return Trajectory(knots[: n_k + 1], trajectory.coefficients[:, :n_k], end, fired, trajectory.work)


def closest_approaches(distance: Tensor, count: int) -> Tensor:
    """Indices (n_s, ≤ count) of the lowest positive local minima of each row. Rows with fewer are filled with 0."""
    padded = torch.nn.functional.pad(distance, (1, 1), value=torch.inf)
    dip = (distance < padded[:, :-2]) & (distance <= padded[:, 2:]) & (distance > 0)
    lowest = torch.where(dip, distance, torch.inf).topk(min(count, max(int(dip.sum(1).max()), 1)), largest=False)
    return lowest.indices * lowest.values.isfinite()
