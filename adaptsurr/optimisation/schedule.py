"""States and variables on a grid: what collocation starts from, and what it finds."""

from __future__ import annotations

from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.interpolate import BSpline, make_interp_spline
from torch import Tensor

from adaptsurr.basics.tensors import as_float64
from adaptsurr.errors import InputError
from adaptsurr.ode.multiple_shooting import Guess
from adaptsurr.optimisation.aim import Aim
from adaptsurr.optimisation.packing import packed, unpacked
from adaptsurr.statement.control import Control
from adaptsurr.statement.form import StandardForm
from adaptsurr.statement.problem import Problem

FIRST_INTERVALS = 30
_SAME_TIME = 1e-13  # times that differ by this share of their size differ by rounding, as 0.1 · 3 and 0.3 do


class Schedule(NamedTuple):
    """The grid spans the problem's own t_span. With a free final time, its part after the last fixed time stretches."""

    grid: np.ndarray  # (K + 1,)
    fixed: np.ndarray  # t0, the breakpoints and the answers' times, which are all nodes
    stretch: float
    bounds: np.ndarray  # of the variables: (2, n_u)
    u: np.ndarray  # from 0 to 1 between those: (K + 1, n_u)
    x: np.ndarray  # at nodes and middles: (n_s, 2 K + 1, n_x)

    @classmethod
    def guessed(cls, aim: Aim, form: StandardForm) -> Schedule:
        """With the states at rest."""
        t0, tf = form.t_span
        asked = [column.when for column in form.columns if not isinstance(column.when, str)]
        fixed = np.unique([t0, *as_float64(aim.problem.breakpoints, "breakpoints").reshape(-1).tolist(), *asked])
        if aim.final_time and ((fixed >= aim.final_time[0]) & (fixed < aim.final_time[1])).any():
            raise InputError("With controls, every breakpoint must come before the earliest final_time.")
        rounding = _SAME_TIME * max(abs(t0), abs(tf))
        fixed = fixed[(fixed >= t0) & (fixed < tf - rounding)]
        fixed = fixed[np.diff(fixed, prepend=-np.inf) > rounding]
        counts = np.ceil(FIRST_INTERVALS * np.diff([*fixed, tf]) / (tf - t0) - 1e-9).astype(int)
        pieces = (np.linspace(a, b, count + 1) for (a, b), count in zip(pairwise([*fixed, tf]), counts, strict=True))
        grid = np.unique(np.concatenate(list(pieces)))
        low, high = bounds = np.array([variable.bounds for variable in aim.variables.values()]).T
        values = [variable.value for variable in aim.variables.values()]
        u = np.stack([v(as_float64(grid, "grid")) if isinstance(v, Control) else v + 0 * grid for v in values], 1)
        x = np.repeat(form.x0.numpy()[:, None, : -len(values)], 2 * len(grid) - 1, 1)
        return cls(grid, fixed, 1.0, bounds, (u - low) / np.where(high > low, high - low, 1), x)

    @property
    def anchor(self) -> float:
        return self.fixed[-1]

    @property
    def points(self) -> np.ndarray:
        return with_middles(self.grid)

    def times(self, grid: np.ndarray) -> np.ndarray:
        return grid + (grid - self.anchor).clip(min=0) * (self.stretch - 1)

    def stretch_range(self, final_time: tuple[float, float] | None) -> tuple[float, float]:
        low, high = (np.array(final_time or [self.grid[-1]] * 2) - self.anchor) / (self.grid[-1] - self.anchor)
        return low, high

    def at(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The states (n_s, m, n_x) and the variables (m, n_u) at these times of the grid."""
        return make_interp_spline(self.points, self.x, 1, axis=1)(times), make_interp_spline(self.grid, self.u, 1)(
            times
        )

    def as_guess(self) -> Guess:
        """For the integrator, which steps from node to node."""
        states = make_interp_spline(self.times(self.points), self.x, 1, axis=1)
        return Guess(torch.tensor(self.times(self.grid)), partial(_on_spline, states))

    def on(self, grid: np.ndarray) -> Schedule:
        x, u = self.at(with_middles(grid))
        return self._replace(grid=grid, u=u[::2], x=x)

    def to_json(self) -> dict[str, Any]:
        """Without `fixed` and `bounds`, which are the same for all of a problem's schedules."""
        return {"grid": packed(self.grid), "stretch": self.stretch, "u": packed(self.u), "x": packed(self.x)}

    def with_json(self, stored: dict[str, Any]) -> Schedule:
        arrays: dict[str, Any] = {name: unpacked(stored[name]) for name in ("grid", "u", "x")}
        return self._replace(stretch=stored["stretch"], **arrays)

    def problem(self, aim: Aim) -> Problem:
        (low, high), t = self.bounds, self.times(self.grid)
        t[-1] = np.clip(t[-1], *aim.final_time) if aim.final_time else self.grid[-1]
        u = (low + (high - low) * self.u).clip(low, high)
        pairs = zip(aim.variables.items(), u.T, strict=True)
        return aim.set_to({name: Control(t, row, "linear") if v.control else row[0] for (name, v), row in pairs}, t[-1])


def _on_spline(states: BSpline, t: Tensor) -> Tensor:
    return torch.tensor(states(t[0].numpy()))


def with_middles(grid: np.ndarray) -> np.ndarray:
    return np.insert(grid, np.arange(1, len(grid)), (grid[1:] + grid[:-1]) / 2)
