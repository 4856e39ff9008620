"""The points at which collocation evaluates the problem: each interval's start, middle and end, for each member."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from adaptsurr.optimisation.assembly import Terms
from adaptsurr.optimisation.pointwise import Pointwise
from adaptsurr.optimisation.schedule import Schedule

_PLACES = np.array([0, 0.5, 1])  # within an interval
_INSIDE = 1e-11  # share of an interval by which its ends are moved in, to stay on one side of a jump at a node
_HESSIAN_STEP = 3e-5
_NUMPY_HESSIAN_STEP = 1e-3  # its Jacobians are differences already, and a short step would magnify their rounding
_HESSIAN_REACH = 0.05  # a Hessian from differences is dear, and is kept until some unknown has moved this far


class Unknowns(NamedTuple):
    """Their places in w."""

    x: np.ndarray  # at nodes and middles: (n_s, 2 K + 1, n_x)
    u: np.ndarray  # a parameter has one place for all nodes: (K + 1, n_u)
    stretch: int
    s: np.ndarray  # (n_s, K + 1, G or 0)


class _Derivatives(NamedTuple):
    """Of F's m values at each of P points, by that point's own d unknowns."""

    y: np.ndarray  # where the second were taken: (P, d)
    values: np.ndarray  # (P, m)
    first: np.ndarray  # (P, m, d)
    second: np.ndarray  # by differences of those along the e unknowns that F is not linear in: (e, P, m, d)


class Points:
    """F(M w) and its derivatives by w. M gives each point its own y = (stretch, x, u, s).

    A state is `centre` + `ranges` · its unknown. Arrays of points have the shape (n_s, K, 3).
    """

    def __init__(
        self, functions: Pointwise, schedule: Schedule, unknowns: Unknowns, centre: np.ndarray, ranges: np.ndarray
    ) -> None:
        self._functions, self._schedule = functions, schedule
        self.lengths = np.diff(schedule.grid)[:, None]
        interval = np.arange(len(self.lengths))[:, None]
        self.index = np.arange(len(unknowns.x) * len(interval) * 3).reshape(len(unknowns.x), -1, 3)
        self.states = unknowns.x[:, 2 * interval + np.arange(3)]  # their places in w
        times = schedule.grid[:-1, None] + self.lengths * _PLACES.clip(_INSIDE, 1 - _INSIDE)
        self._times = np.broadcast_to(times, self.index.shape).ravel()

        low, high = schedule.bounds
        self._origin = np.concatenate([[0], centre, low, np.zeros(functions.n_s)])
        self._unit = np.concatenate([[1], ranges, high - low, np.ones(functions.n_s)])
        self._depth = len(self._unit)
        self._m = self._gathering(unknowns)
        # F is linear in s, so moving the others gives all that matters of the Hessian.
        self._moving = np.arange(0 if functions.free_time else 1, self._depth - functions.n_s)
        self._used = self._points_used()
        self._cache: dict[str, tuple[np.ndarray, Any]] = {}
        self._accepted = False  # whether the solver asked for derivatives after the last values

    def widen(self, count: int) -> None:
        """For a w with this many unknowns, of which the later ones are no point's."""
        self._m.resize(self._m.shape[0], count)

    def forget(self) -> None:
        """After a change of the functions."""
        self._cache.clear()
        self._accepted = False

    def values(self, w: np.ndarray) -> np.ndarray:
        """F: (P, m)."""
        y = self._gathered(w)
        return self._remembered("values", y, lambda: self._at_trial_point(y))

    def slopes(self, w: np.ndarray) -> np.ndarray:
        """F's derivatives by each point's own y: (P, m, d)."""
        return self._derivatives(w).first

    def jacobian_terms(self, b: csr_array) -> Terms:
        """Of B F(M w). Their numbers are the `slopes`."""
        entries = b.tocoo()
        point = entries.col // (b.shape[1] // self.index.size)
        gathered = self._by_point()[point].tocoo()  # a row of M's entries for each of B's
        own, unknown = np.divmod(gathered.col, self._m.shape[1])
        sources = entries.col[gathered.row].astype(np.int64) * self._depth + own
        return Terms(entries.row[gathered.row], unknown, sources, entries.data[gathered.row] * gathered.data)

    def hessian_terms(self) -> Terms:
        """Of Mᵀ H M, where H has a block for each point. Their numbers are the `curvatures`."""
        by_point = self._by_point()
        left = by_point.tocoo()
        right = by_point[left.row].tocoo()  # each of a point's entries meets all of that point's
        first, rows = np.divmod(left.col[right.row], self._m.shape[1])
        second, columns = np.divmod(right.col, self._m.shape[1])
        sources = (left.row[right.row].astype(np.int64) * self._depth + first) * self._depth + second
        return Terms(rows, columns, sources, left.data[right.row] * right.data)

    def curvatures(self, w: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The Hessian of F's sum with these weights (P, m), by each point's own y: (P, d, d)."""
        second = np.zeros((self.index.size, self._depth, self._depth))
        second[:, self._moving] = (weights[:, None] @ self._derivatives(w).second)[:, :, 0].swapaxes(0, 1)
        moved = np.zeros(self._depth)
        moved[self._moving] = 1
        return (second + second.swapaxes(1, 2)) / (1 + np.outer(moved, moved))

    def at(self, by_point: np.ndarray, when: float | str) -> np.ndarray:
        """The entries just before a time that is a node: (n_s, K, 3, ...) -> (n_s, 1, ...)."""
        node = len(self.lengths) if when == "end" else np.abs(self._schedule.grid - float(when)).argmin()
        return by_point[:, max(node - 1, 0), None, 2 * (node > 0)]

    def distinct(self, by_point: np.ndarray) -> np.ndarray:
        """Without the ends that are the next interval's start: (n_s, K, 3, ...) -> (n_s, m, ...)."""
        keep = np.ones(self.index.shape[1:], dtype=bool)
        keep[:-1, 2] = np.isin(self._schedule.grid[1:-1], self._schedule.fixed)
        return by_point[:, keep]

    def _gathering(self, where: Unknowns) -> csr_array:
        """M. At a middle, u and s are the means of those at the interval's two nodes."""
        interval, places = np.arange(len(self.lengths))[:, None], []
        for node in (interval, interval + 1):
            parts = [np.full((1, 1, 1, 1), where.stretch), self.states, where.u[node][None], where.s[:, node]]
            places.append(np.concatenate([np.broadcast_to(p, (*self.index.shape, p.shape[-1])) for p in parts], -1))
        later = np.broadcast_to(_PLACES[:, None], places[0].shape).ravel()
        matrix = csr_array((np.append(1 - later, later), (np.tile(np.arange(len(later)), 2), np.ravel(places))))
        matrix.eliminate_zeros()
        return matrix

    def _by_point(self) -> csr_array:
        """M with each point's d rows end to end: (P, d · n)."""
        return csr_array(self._m.reshape(self.index.size, -1))

    def _gathered(self, w: np.ndarray) -> np.ndarray:
        return (self._m @ w[: self._m.shape[1]]).reshape(-1, self._depth)

    def _points_used(self) -> dict[str, np.ndarray]:
        """For each output that is read at a few times only, those points."""
        times: dict[str, list[float | str]] = {"terminal": ["end"], "start": [self._schedule.grid[0]]}
        for column in self._functions.form.columns:
            if column.kind == "at":
                times.setdefault(f"answer {column.name}", []).append(column.when)
        return {name: np.unique([self.at(self.index, when) for when in each]) for name, each in times.items()}

    def _at_trial_point(self, y: np.ndarray) -> np.ndarray:
        """After one accepted step the next is likely to be accepted too, so its derivatives come from the same pass."""
        likely = self._accepted and self._functions.form.dynamics.by_autograd
        self._accepted = False
        if likely:
            return self._remembered("derivatives", y, lambda: self._differentiate(y)).values
        return self._evaluate(y, derivatives=False)[0]

    def _derivatives(self, w: np.ndarray) -> _Derivatives:
        self._accepted = True
        y = self._gathered(w)
        return self._remembered("derivatives", y, lambda: self._differentiate(y))

    def _differentiate(self, y: np.ndarray) -> _Derivatives:
        """The solver asks for both orders at each iterate, and one batch of points costs less than two."""
        moving, by_autograd = self._moving, self._functions.form.dynamics.by_autograd
        _, last = self._cache.get("derivatives", (None, None))
        if last and not by_autograd and abs(y - last.y)[:, moving].max() < _HESSIAN_REACH:
            values, slopes = self._evaluate(y, derivatives=True)
            return last._replace(values=values, first=slopes)
        # Towards the middle, since the user's functions may have no value beyond a variable's bound.
        length = _HESSIAN_STEP if by_autograd else _NUMPY_HESSIAN_STEP
        steps = np.where(y[:, moving] > 0.5, -length, length).T[..., None]
        moved = y + steps * np.eye(self._depth)[moving, None]
        values, slopes = self._evaluate(np.concatenate([y[None], moved]), derivatives=True)
        return _Derivatives(y, values[0], slopes[0], (slopes[1:] - slopes[0]) / steps[..., None])

    def _remembered(self, name: str, y: np.ndarray, compute: Callable[[], Any]) -> Any:
        """The solver asks for the same thing several times at one point."""
        if name not in self._cache or not np.array_equal(self._cache[name][0], y):
            self._cache[name] = y, compute()
        return self._cache[name][1]

    def _evaluate(self, y: np.ndarray, derivatives: bool) -> tuple[np.ndarray, np.ndarray]:
        """(..., P, d) -> F (..., P, m) and its Jacobian. Rates are by the grid's time, so they stretch too."""
        functions, stretch = self._functions, y[..., :1]
        beyond = (self._times - self._schedule.anchor).clip(min=0)
        point = self._origin + self._unit * y
        point[..., 0] = self._times + beyond * (stretch[..., 0] - 1)
        copies = np.arange(0, point.size // self._depth, self.index.size)[:, None]
        used = {name: (copies + rows).ravel() for name, rows in self._used.items()}
        values, slopes = functions(point.reshape(len(copies), -1, self._depth), derivatives, used)

        # The rates come first among the outputs.
        rates = slice(sum(len(functions.outputs.get(name, ())) for name in ("rates", "running")))
        values = values.reshape(*y.shape[:-1], -1)
        stretched = beyond[:, None] > 0
        gain = np.where(stretched, stretch, 1.0)
        with np.errstate(all="ignore"):
            if slopes is not None:
                slopes = slopes.reshape(*values.shape, -1)
                slopes *= self._unit
                if functions.free_time:
                    slopes[..., rates, :] *= gain[..., None]
                    slopes[..., 0] *= beyond[:, None]
                    slopes[..., rates, 0] += stretched * values[..., rates]
                else:
                    slopes[..., 0] = 0
                slopes[~np.isfinite(slopes)] = 0
            if functions.free_time:
                values[..., rates] *= gain
        return values, np.empty(0) if slopes is None else slopes
