"""The collocation points: each interval's start, middle and end, for each member.

The program has the unknowns w, and a sparse matrix M gathers from them each point's own d unknowns, y = (stretch, x,
u, s). This module evaluates the problem's functions F(M w), with their first and second derivatives by y, and says how
those enter the derivatives by w. Arrays over the points have the shape (n_s, K, 3), or P when they are flat.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from adaptsurr.optimisation.collocation.assembly import Contributions
from adaptsurr.optimisation.collocation.grid_trajectory import GridTrajectory
from adaptsurr.optimisation.collocation.problem_functions import ProblemFunctions, answer_output

_PLACES = np.array([0, 0.5, 1])  # of the start, the middle and the end, within an interval
_START = 0  # their indices
_END = 2
_JUST_INSIDE = 1e-11  # share of an interval by which its ends are moved in, to stay on one side of a jump at a node

# Second derivatives are one-sided differences of the first, whose error grows with the step.
_HESSIAN_STEP = 3e-5  # where the first come from autograd, and are exact to rounding
_NUMPY_HESSIAN_STEP = 1e-3  # where they are differences already, and a short step would magnify their rounding
_HESSIAN_REUSE = 0.05  # the latter kind is dear, and is kept until some unknown has moved this far


class UnknownIndices(NamedTuple):
    """Where the trajectory is in w."""

    x: np.ndarray  # at nodes and middles: (n_s, 2 K + 1, n_x)
    u: np.ndarray  # a parameter has one index for all nodes: (K + 1, n_u)
    stretch: int
    s: np.ndarray  # (n_s, K + 1, G), where G is zero unless the solve is optimistic


class _Derivatives(NamedTuple):
    """F's m values at each of P points, with their derivatives by that point's own d unknowns."""

    y: np.ndarray  # where the second derivatives were taken: (P, d)
    values: np.ndarray  # (P, m)
    first: np.ndarray  # (P, m, d)
    second: np.ndarray  # the change of those along each of the e unknowns that F is not linear in: (e, P, m, d)


class _LastResult:
    """Keeps one result with the point that it is for, since the solver asks for the same thing several times."""

    def __init__(self) -> None:
        self._point: np.ndarray | None = None
        self.result: Any = None

    def at(self, point: np.ndarray, compute: Callable[[np.ndarray], Any]) -> Any:
        if self._point is None or not np.array_equal(self._point, point):
            self.result = compute(point)
            self._point = point
        return self.result


class CollocationPoints:
    """F(M w) and its derivatives.

    Attributes:
        lengths: The intervals' nominal lengths: (K, 1).
        index: Each point's number: (n_s, K, 3).
        state_indices: Where each point's states are in w: (n_s, K, 3, n_x).
    """

    def __init__(
        self,
        functions: ProblemFunctions,
        trajectory: GridTrajectory,
        unknowns: UnknownIndices,
        state_centre: np.ndarray,
        state_ranges: np.ndarray,
    ) -> None:
        """A state is `state_centre` + `state_ranges` · its unknown. The trajectory gives only its grid and bounds."""
        self._functions = functions
        self._trajectory = trajectory
        self.lengths = np.diff(trajectory.grid)[:, None]
        shape = (len(unknowns.x), trajectory.n_intervals, len(_PLACES))
        self.index = np.arange(np.prod(shape)).reshape(shape)
        intervals = np.arange(trajectory.n_intervals)[:, None]
        self.state_indices = unknowns.x[:, 2 * intervals + np.arange(len(_PLACES))]

        times = trajectory.grid[:-1, None] + self.lengths * _PLACES.clip(_JUST_INSIDE, 1 - _JUST_INSIDE)
        self._nominal_times = np.broadcast_to(times, shape).ravel()
        self._stretching_times = (self._nominal_times - trajectory.stretch_origin).clip(min=0)  # their stretched parts

        # The user's functions take origin + unit · y, with the time in the place of the stretch.
        low, high = trajectory.bounds
        n_shifts = functions.g.n_shifts
        self._origin = np.concatenate([[0], state_centre, low, np.zeros(n_shifts)])
        self._unit = np.concatenate([[1], state_ranges, high - low, np.ones(n_shifts)])
        self._depth = len(self._unit)  # d
        self._gather = self._gathering_matrix(unknowns)

        # F is linear in s, so moving the others gives all that matters of the Hessian.
        self._nonlinear = np.arange(0 if functions.free_time else 1, self._depth - n_shifts)
        self._read_only_at = self._points_that_are_read()
        self.forget()

    def set_number_of_unknowns(self, count: int) -> None:
        """Widen M for a w with further unknowns, such as slacks, which belong to no point."""
        self._gather.resize(self._gather.shape[0], count)

    def forget(self) -> None:
        """Drop all that was computed, as is needed after a change of the functions."""
        self._last_values = _LastResult()
        self._last_derivatives = _LastResult()
        self._last_step_accepted = False  # whether the solver asked for derivatives after the last values

    def values(self, w: np.ndarray) -> np.ndarray:
        """Return F: (P, m)."""
        return self._last_values.at(self._gathered(w), self._values_at_trial_point)

    def slopes(self, w: np.ndarray) -> np.ndarray:
        """Return F's derivatives by each point's own y: (P, m, d)."""
        return self._derivatives(w).first

    def curvatures(self, w: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Return the Hessian (P, d, d) of F's sum with these weights (P, m), by each point's own y."""
        weighted = (weights[:, None] @ self._derivatives(w).second)[:, :, 0]
        known_rows = np.zeros((self.index.size, self._depth, self._depth))
        known_rows[:, self._nonlinear] = weighted.swapaxes(0, 1)

        # An entry is known twice if both of its unknowns were moved, and then it is the mean of the two.
        was_moved = np.zeros(self._depth)
        was_moved[self._nonlinear] = 1
        times_known = 1 + np.outer(was_moved, was_moved)
        return (known_rows + known_rows.swapaxes(1, 2)) / times_known

    def jacobian_contributions(self, b: csr_array) -> Contributions:
        """Return how the `slopes` make up the Jacobian of B F(M w)."""
        of_b = b.tocoo()
        n_outputs = b.shape[1] // self.index.size
        point_of_entry = of_b.col // n_outputs
        of_m = self._gather_by_point()[point_of_entry].tocoo()  # a row of M's entries for each of B's
        entry_of_b = of_m.row
        place_in_y, place_in_w = np.divmod(of_m.col, self._gather.shape[1])
        return Contributions(
            rows=of_b.row[entry_of_b],
            columns=place_in_w,
            sources=of_b.col[entry_of_b].astype(np.int64) * self._depth + place_in_y,
            weights=of_b.data[entry_of_b] * of_m.data,
        )

    def hessian_contributions(self) -> Contributions:
        """Return how the `curvatures` make up Mᵀ H M, where H has one of them as its block for each point."""
        by_point = self._gather_by_point()
        left = by_point.tocoo()
        right = by_point[left.row].tocoo()  # each of a point's entries meets all of that point's
        left_entry = right.row
        row_in_block, rows = np.divmod(left.col[left_entry], self._gather.shape[1])
        column_in_block, columns = np.divmod(right.col, self._gather.shape[1])
        point = left.row[left_entry].astype(np.int64)
        return Contributions(
            rows=rows,
            columns=columns,
            sources=(point * self._depth + row_in_block) * self._depth + column_in_block,
            weights=left.data[left_entry] * right.data,
        )

    def at_time(self, by_point: np.ndarray, when: float | str) -> np.ndarray:
        """Pick from (n_s, K, 3, ...) the entries (n_s, 1, ...) just before a time that is a node, or at t0."""
        grid = self._trajectory.grid
        node = len(grid) - 1 if when == "end" else np.abs(grid - float(when)).argmin()
        if node == 0:
            return by_point[:, 0, None, _START]
        return by_point[:, node - 1, None, _END]

    def distinct(self, by_point: np.ndarray) -> np.ndarray:
        """Flatten (n_s, K, 3, ...) to (n_s, n, ...), without the ends that are the next interval's start.

        At a fixed time both are kept, since the functions may jump there.
        """
        keep = np.ones(self.index.shape[1:], dtype=bool)
        keep[:-1, _END] = np.isin(self._trajectory.grid[1:-1], self._trajectory.fixed_times)
        return by_point[:, keep]

    def _gathering_matrix(self, unknowns: UnknownIndices) -> csr_array:
        """Return M: (P · d, n). It interpolates u and s linearly between each interval's two nodes."""
        intervals = np.arange(len(self.lengths))[:, None]
        from_earlier = self._indices_of_y(unknowns, nodes=intervals)
        from_later = self._indices_of_y(unknowns, nodes=intervals + 1)
        later_weights = np.broadcast_to(_PLACES[:, None], from_later.shape).ravel()

        weights = np.append(1 - later_weights, later_weights)
        rows = np.tile(np.arange(len(later_weights)), 2)
        columns = np.append(from_earlier, from_later)
        matrix = csr_array((weights, (rows, columns)))
        matrix.eliminate_zeros()
        return matrix

    def _indices_of_y(self, unknowns: UnknownIndices, nodes: np.ndarray) -> np.ndarray:
        """Return where each y is in w, (n_s, K, 3, d), with u and s taken at one node (K, 1) of each interval."""
        parts = [np.array([unknowns.stretch]), self.state_indices, unknowns.u[nodes], unknowns.s[:, nodes]]
        return np.concatenate([np.broadcast_to(part, (*self.index.shape, part.shape[-1])) for part in parts], -1)

    def _gather_by_point(self) -> csr_array:
        """Return M with each point's d rows end to end: (P, d · n)."""
        return csr_array(self._gather.reshape(self.index.size, -1))

    def _gathered(self, w: np.ndarray) -> np.ndarray:
        """Return y: (P, d)."""
        return (self._gather @ w[: self._gather.shape[1]]).reshape(-1, self._depth)

    def _points_that_are_read(self) -> dict[str, np.ndarray]:
        """Return, for each output that is read at a few times only, the numbers of those points."""
        times: dict[str, list[float | str]] = {"terminal": ["end"], "start": [self._trajectory.grid[0]]}
        for column in self._functions.form.columns:
            if column.kind == "at":
                times.setdefault(answer_output(column.name), []).append(column.when)
        return {name: np.unique([self.at_time(self.index, when) for when in own]) for name, own in times.items()}

    @property
    def _by_autograd(self) -> bool:
        """Whether the first derivatives are exact and cheap, and not differences."""
        return self._functions.form.dynamics.by_autograd

    def _values_at_trial_point(self, y: np.ndarray) -> np.ndarray:
        """Return F. After one accepted step the next is likely to be accepted too, so its derivatives are taken now."""
        with_derivatives = self._last_step_accepted and self._by_autograd
        self._last_step_accepted = False
        if with_derivatives:
            return self._last_derivatives.at(y, self._differentiate).values
        values, _ = self._evaluate(y, derivatives=False)
        return values

    def _derivatives(self, w: np.ndarray) -> _Derivatives:
        self._last_step_accepted = True
        return self._last_derivatives.at(self._gathered(w), self._differentiate)

    def _differentiate(self, y: np.ndarray) -> _Derivatives:
        """Take both orders at once. The solver asks for both at each iterate, and one batch costs less than two."""
        last = self._last_derivatives.result
        if last is not None and not self._by_autograd and abs(y - last.y)[:, self._nonlinear].max() < _HESSIAN_REUSE:
            values, slopes = self._evaluate(y, derivatives=True)
            return last._replace(values=values, first=slopes)

        # Step towards the middle of [0, 1], since the user's functions may have no value beyond a variable's bound.
        length = _HESSIAN_STEP if self._by_autograd else _NUMPY_HESSIAN_STEP
        steps = np.where(y[:, self._nonlinear] > 0.5, -length, length).T[..., None]
        moved = y + steps * np.eye(self._depth)[self._nonlinear, None]
        values, slopes = self._evaluate(np.concatenate([y[None], moved]), derivatives=True)
        second = (slopes[1:] - slopes[0]) / steps[..., None]
        return _Derivatives(y=y, values=values[0], first=slopes[0], second=second)

    def _evaluate(self, y: np.ndarray, derivatives: bool) -> tuple[np.ndarray, np.ndarray]:
        """Return F (..., P, m) at y (..., P, d), and its derivatives by y, which are empty unless asked for."""
        stretch = y[..., :1]
        arguments = self._origin + self._unit * y
        arguments[..., 0] = self._nominal_times + self._stretching_times * (stretch[..., 0] - 1)
        arguments = arguments.reshape(-1, self.index.size, self._depth)
        first_row_of_copy = self.index.size * np.arange(len(arguments))[:, None]
        only_at = {name: (first_row_of_copy + points).ravel() for name, points in self._read_only_at.items()}
        values, slopes = self._functions(arguments, derivatives, only_at)

        values = values.reshape(*y.shape[:-1], -1)
        with np.errstate(all="ignore"):
            if slopes is not None:
                slopes = slopes.reshape(*values.shape, -1)
                slopes *= self._unit
            if self._functions.free_time:
                self._apply_stretch(values, slopes, stretch)
            elif slopes is not None:
                slopes[..., 0] = 0  # the stretch is fixed
        if slopes is None:
            return values, np.empty(0)
        slopes[~np.isfinite(slopes)] = 0  # as that of √x at zero, where the value itself is good
        return values, slopes

    def _apply_stretch(self, values: np.ndarray, slopes: np.ndarray | None, stretch: np.ndarray) -> None:
        """Turn rates into rates by nominal time, and derivatives by t into ones by the stretch, in place."""
        outputs = self._functions.outputs
        rates = slice(len(outputs["rates"]) + len(outputs.get("running", ())))  # they come first
        is_stretched = self._stretching_times[:, None] > 0
        factor = np.where(is_stretched, stretch, 1.0)
        if slopes is not None:
            slopes[..., rates, :] *= factor[..., None]
            slopes[..., 0] *= self._stretching_times[:, None]
            slopes[..., rates, 0] += is_stretched * values[..., rates]
        values[..., rates] *= factor
