"""Adaptive quadrature: cut each panel in four until Radau's rule and Simpson's agree on it.

Both rules are taken on the same seven points: the panel's start, and the Radau points of its two intervals, the last
of which are the panel's middle and end. In shapes, P counts the panels and k the integrands.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from adaptsurr.basics.tensors import F64
from adaptsurr.ode.system import OdeSystem
from adaptsurr.ode.trajectory import Trajectory
from adaptsurr.sensitivity.mesh import radau_rule
from adaptsurr.sensitivity.mesh.integrands import Integrands
from adaptsurr.sensitivity.mesh.mesh import points_within
from adaptsurr.sensitivity.mesh.path_values import PathValues
from adaptsurr.sensitivity.mesh.rules import MAX_PANELS

_RADAU = torch.cat([torch.zeros(1, dtype=F64), radau_rule.WEIGHTS / 2, radau_rule.WEIGHTS / 2])
_SIMPSON = torch.tensor([1, 0, 0, 4, 0, 0, 1], dtype=F64) / 6
_QUARTERS = torch.linspace(0, 1, 5, dtype=F64)
_ADDED_BY_A_CUT = 3  # panels
_ROUNDING = 1e-13  # share of an integrand's magnitude. Rules that differ by less may differ by rounding alone

# Noise is never resolved, so the cutting must end. These limits trade the sharpest feature resolved against time.
_PASSES = 10  # the thinnest panel is then 4⁻⁹ of the one that it was cut from
_BUDGET_PER_EDGE = 4  # panels that may be added for each edge that there was at first
_BASE_BUDGET = 2000  # panels that may be added besides


class ResolvedPanels(NamedTuple):
    """Panels on which the integrands are resolved."""

    edges: Tensor
    quadrature_error: Tensor  # of the running costs: (n_s, n_q)
    known_values: dict[str, Tensor]  # attributes of `PathValues`, at the Radau points: (n_s, N, 3, ...)


def resolve_integrands(
    system: OdeSystem, trajectory: Trajectory, edges: Tensor, integrands: Integrands | None, tolerance: float
) -> ResolvedPanels:
    """Cut the panels between the `edges`. `tolerance` is the relative accuracy wanted of the running costs."""
    n_q = system.n_q
    quadrature_error = torch.zeros(system.n_s, n_q, dtype=F64)
    if integrands is None:
        return ResolvedPanels(edges, quadrature_error, {})

    accepted = _AcceptedPanels(integrands.reusable)
    accepted_integral = torch.zeros((), dtype=F64)  # of each integrand's absolute value
    budget = min(_BUDGET_PER_EDGE * len(edges) + _BASE_BUDGET, MAX_PANELS)
    start = edges[:-1]
    end = edges[1:]
    for passes_left in reversed(range(_PASSES)):
        path = PathValues(system, trajectory, trajectory.times(_seven_points(start, end)))
        lengths = trajectory.times(end) - trajectory.times(start)
        error, integral, rounding = _compare_rules(integrands, path, lengths[..., None])

        allowed_share = torch.full((error.shape[-1],), integrands.resolution, dtype=F64)
        allowed_share[:n_q] = tolerance
        allowed = allowed_share * (accepted_integral + integral.sum(1, keepdim=True)) + rounding
        excess = (error / allowed).nan_to_num(0).amax((0, 2))  # 0/0 where an integrand is zero throughout
        most_cuts = budget // (2 * _ADDED_BY_A_CUT) if passes_left else 0  # half the budget is left for later passes
        cut = excess > 1
        cut[excess.argsort(descending=True)[most_cuts:]] = False
        budget -= _ADDED_BY_A_CUT * int(cut.sum())

        has_length = end > start  # a quarter of a very thin panel may be rounded away
        accepted.add(start, path, ~cut & has_length)
        accepted_integral = accepted_integral + integral[:, ~cut].sum(1, keepdim=True)
        quadrature_error += error[:, ~cut, :n_q].sum(1)
        if not cut.any():
            break
        quarters = start[cut, None].lerp(end[cut, None], _QUARTERS)
        start = quarters[:, :-1].flatten()
        end = quarters[:, 1:].flatten()

    starts, known_values = accepted.in_order()
    return ResolvedPanels(torch.cat([starts, edges[-1:]]), quadrature_error, known_values)


def _compare_rules(integrands: Integrands, path: PathValues, lengths: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return the rules' difference, the integral of the absolute value, and the rounding error: (n_s, P, k) each."""
    values, magnitudes = integrands.sample(path)
    # What is not finite counts as zero, since no cut would resolve it.
    values = values.nan_to_num(0, 0, 0)
    magnitudes = magnitudes.nan_to_num(0, 0, 0)
    error = lengths * ((_RADAU - _SIMPSON) @ values).abs()
    integral = lengths * (_RADAU @ values.abs())
    rounding = _ROUNDING * lengths * (_RADAU @ magnitudes.abs())
    return error, integral, rounding


class _AcceptedPanels:
    """The panels that need no more cutting, with the named values at their Radau points."""

    def __init__(self, names: tuple[str, ...]) -> None:
        self._starts: list[Tensor] = []
        self._values: dict[str, list[Tensor]] = {name: [] for name in names}

    def add(self, starts: Tensor, path: PathValues, chosen: Tensor) -> None:
        self._starts.append(starts[chosen])
        for name, parts in self._values.items():
            parts.append(getattr(path, name)[:, chosen, 1:])

    def in_order(self) -> tuple[Tensor, dict[str, Tensor]]:
        """Return the panels' starts in the order of time, and the values by interval (n_s, N, 3, ...)."""
        starts, order = torch.cat(self._starts).sort()
        by_interval = {}
        for name, parts in self._values.items():
            by_panel = torch.cat(parts, 1)[:, order]
            by_interval[name] = by_panel.unflatten(2, (2, 3)).flatten(1, 2)
        return starts, by_interval


def _seven_points(start: Tensor, end: Tensor) -> Tensor:
    """Return each panel's start, then its Radau points, bit for bit as the mesh will have them: (P, 7)."""
    middle = start + (end - start) / 2
    at_start = points_within(start, end, torch.zeros(1, dtype=F64))
    first_interval = points_within(start, middle, radau_rule.POINTS)
    second_interval = points_within(middle, end, radau_rule.POINTS)
    return torch.cat([at_start, first_interval, second_interval], 1)
