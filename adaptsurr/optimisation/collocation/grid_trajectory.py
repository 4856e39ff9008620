"""States and variables on a grid: what collocation starts from, and what it finds.

The grid always spans the problem's own t_span, and its times are called nominal. With a free final time, the part
after the last fixed time is stretched, so that breakpoints and the times of answers stay where they are.
"""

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
from adaptsurr.optimisation.ode_family import OdeFamily
from adaptsurr.optimisation.search.packing import packed, unpacked
from adaptsurr.statement.control import Control
from adaptsurr.statement.form import StandardForm
from adaptsurr.statement.problem import Problem

FIRST_INTERVALS = 30  # few, so that the early rounds are cheap. The grid is refined once the surrogate is good
_SAME_TIME = 1e-13  # times that differ by this share of their size differ by rounding, as 0.1 · 3 and 0.3 do
_COUNT_ROUNDING = 1e-9  # is taken from a count of intervals before it is rounded up, lest rounding add one


class GridTrajectory(NamedTuple):
    """The states and variables of all members, on a grid of K intervals.

    Attributes:
        grid: The nodes, in nominal time: (K + 1,).
        fixed_times: t0, the breakpoints and the answers' times. All of them are nodes.
        stretch: The factor by which time after the last of those is stretched.
        bounds: Those of the variables: (2, n_u).
        u: The variables at the nodes, from 0 to 1 between their bounds: (K + 1, n_u).
        x: The states at the nodes and the intervals' middles: (n_s, 2 K + 1, n_x).
    """

    grid: np.ndarray
    fixed_times: np.ndarray
    stretch: float
    bounds: np.ndarray
    u: np.ndarray
    x: np.ndarray

    @classmethod
    def of_guess(cls, family: OdeFamily, lifted_form: StandardForm) -> GridTrajectory:
        """Return the user's guess of the variables on the first grid, with the states at rest."""
        fixed_times = _fixed_times(family, lifted_form)
        grid = _first_grid(fixed_times, lifted_form.t_span)
        variables = family.variables.values()
        bounds = np.array([variable.bounds for variable in variables]).T
        low, high = bounds
        values = np.stack([_on_grid(variable.value, grid) for variable in variables], 1)
        x0 = lifted_form.x0.numpy()[:, None, : -len(variables)]
        return cls(
            grid=grid,
            fixed_times=fixed_times,
            stretch=1.0,
            bounds=bounds,
            u=(values - low) / np.where(high > low, high - low, 1),  # equal bounds leave no width to divide by
            x=np.repeat(x0, 2 * len(grid) - 1, 1),
        )

    @property
    def n_intervals(self) -> int:
        return len(self.grid) - 1

    @property
    def stretch_origin(self) -> float:
        """The time after which the grid stretches."""
        return self.fixed_times[-1]

    @property
    def nodes_and_middles(self) -> np.ndarray:
        return _with_middles(self.grid)

    def real_times(self, nominal: np.ndarray) -> np.ndarray:
        return nominal + (nominal - self.stretch_origin).clip(min=0) * (self.stretch - 1)

    def stretch_range(self, final_time: tuple[float, float] | None) -> tuple[float, float]:
        """Return the stretches that give the earliest and the latest final time. Both are 1 if that is fixed."""
        end = self.grid[-1]
        final_times = np.array(final_time or (end, end))
        shortest, longest = (final_times - self.stretch_origin) / (end - self.stretch_origin)
        return shortest, longest

    def at(self, nominal: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the states (n_s, m, n_x) and the variables (m, n_u) at m nominal times, by linear interpolation."""
        x = make_interp_spline(self.nodes_and_middles, self.x, k=1, axis=1)
        u = make_interp_spline(self.grid, self.u, k=1)
        return x(nominal), u(nominal)

    def on_grid(self, grid: np.ndarray) -> GridTrajectory:
        """Return this trajectory, interpolated onto another grid."""
        x, u = self.at(_with_middles(grid))
        return self._replace(grid=grid, u=u[::2], x=x)

    def as_integrator_guess(self) -> Guess:
        """Return the states as a guess for the integrator, which then steps from node to node."""
        states = make_interp_spline(self.real_times(self.nodes_and_middles), self.x, k=1, axis=1)
        return Guess(torch.tensor(self.real_times(self.grid)), partial(_evaluate_spline, states))

    def as_problem(self, family: OdeFamily) -> Problem:
        """Return the problem with these variables and this final time. Each control is linear between the nodes."""
        t = self.real_times(self.grid)
        # Rounding must not take the final time or a variable beyond its bounds, or move a fixed end.
        t[-1] = np.clip(t[-1], *family.final_time) if family.final_time else self.grid[-1]
        low, high = self.bounds
        u = (low + (high - low) * self.u).clip(low, high)
        values = {}
        for (name, variable), at_nodes in zip(family.variables.items(), u.T, strict=True):
            values[name] = Control(t, at_nodes, "linear") if variable.control else at_nodes[0]
        return family.problem_at(values, t[-1])

    def to_json(self) -> dict[str, Any]:
        """Return all but the fixed times and the bounds, which are the same for all of a problem's trajectories."""
        return {"grid": packed(self.grid), "stretch": self.stretch, "u": packed(self.u), "x": packed(self.x)}

    def with_json(self, stored: dict[str, Any]) -> GridTrajectory:
        """Return the trajectory that `to_json` wrote, with this one's fixed times and bounds."""
        return self._replace(
            grid=unpacked(stored["grid"]), stretch=stored["stretch"], u=unpacked(stored["u"]), x=unpacked(stored["x"])
        )


def _fixed_times(family: OdeFamily, form: StandardForm) -> np.ndarray:
    """Return t0, and the breakpoints and answers' times before tf. Of any that only rounding keeps apart, keep one."""
    t0, tf = form.t_span
    breakpoints = as_float64(family.problem.breakpoints, "breakpoints").reshape(-1).tolist()
    answer_times = [column.when for column in form.columns if not isinstance(column.when, str)]
    times = np.unique([t0, *breakpoints, *answer_times])
    if family.final_time:
        earliest, latest = family.final_time
        if ((times >= earliest) & (times < latest)).any():
            raise InputError("With controls, every breakpoint must come before the earliest final_time.")
    rounding = _SAME_TIME * max(abs(t0), abs(tf))
    times = times[(times >= t0) & (times < tf - rounding)]
    return times[np.diff(times, prepend=-np.inf) > rounding]


def _first_grid(fixed_times: np.ndarray, t_span: tuple[float, float]) -> np.ndarray:
    """Return a grid of at least `FIRST_INTERVALS` intervals, which is even between one fixed time and the next."""
    t0, tf = t_span
    ends = [*fixed_times, tf]
    counts = np.ceil(FIRST_INTERVALS * np.diff(ends) / (tf - t0) - _COUNT_ROUNDING).astype(int)
    pieces = [np.linspace(start, end, count + 1) for (start, end), count in zip(pairwise(ends), counts, strict=True)]
    return np.unique(np.concatenate(pieces))


def _on_grid(value: float | Control, grid: np.ndarray) -> Any:
    if isinstance(value, Control):
        return value(as_float64(grid, "grid"))
    return np.full_like(grid, value)


def _evaluate_spline(states: BSpline, t: Tensor) -> Tensor:
    """Return the states (n_s, m, n_x) at times (n_s, m), which are the same for all members."""
    return torch.tensor(states(t[0].numpy()))


def _with_middles(grid: np.ndarray) -> np.ndarray:
    return np.insert(grid, np.arange(1, len(grid)), (grid[1:] + grid[:-1]) / 2)
