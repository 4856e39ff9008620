"""Hermite-Simpson collocation as a sparse program, with controls that are linear between the nodes, as they are flown.

Every value is linear in the unknowns w and in F, the problem's functions at the points: A w + B F(M w). So one chain
rule gives every derivative. Arrays of points have the shape (n_s, K, 3): each interval's start, middle and end.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.sparse import bsr_array, csr_array

from adaptsurr.optimisation.aim import PENALTY, Aim
from adaptsurr.optimisation.pointwise import Pointwise
from adaptsurr.optimisation.rows import Rows
from adaptsurr.optimisation.schedule import Schedule

_SMOOTHING = 0.01  # what a control's jump over its whole range costs, as a share of the objective's tolerance
_HESSIAN_STEP = 3e-5
_SIMPSON = np.array([1, 4, 1]) / 6
_BLEND = np.array([0, 0.5, 1])


class Unknowns(NamedTuple):
    """Their places in w."""

    x: np.ndarray  # at nodes and middles: (n_s, 2 K + 1, n_x)
    u: np.ndarray  # a parameter has one place for all nodes: (K + 1, n_u)
    stretch: int
    s: np.ndarray  # (n_s, K + 1, G or 0)


class Transcription:
    """A `Program`. States count in their sizes along `start`, variables in their bounds, and answers in their units."""

    def __init__(self, aim: Aim, functions: Pointwise, start: Schedule, offsets: np.ndarray) -> None:
        self.aim, self.functions, self.schedule = aim, functions, start
        self._ranges: list[np.ndarray] = []
        self._centre, self._size = start.x.mean((0, 1)), start.sizes()
        self._place_unknowns()
        self._place_points()
        self._cache: dict[bool, tuple[bytes, Any]] = {}
        self._rows = Rows()
        self._width = self._functions(self._start_of(start), derivatives=False)[0].shape[1]
        self._outputs = np.arange(self._points.size * self._width).reshape(*self._points.shape, -1)
        self._expressions = {i: self._expression(i) for i in {aim.objective, *aim.constrained}}
        units, self.precision = aim.units(torch.tensor(self.answers(self._start_of(start))))
        self.units = units.numpy()
        self._add_objective()
        self._add_dynamics()
        self._add_limits(offsets)
        self.bounds, self.limits = np.concatenate(self._ranges, 1), self._rows.limits[:, 1:]
        self._a, self._b = self._rows.matrices(self.bounds.shape[1], self._outputs.size)
        self._m.resize(self._m.shape[0], self.bounds.shape[1])
        self._smoothing.resize(self.bounds.shape[1], self.bounds.shape[1])

    def start(self) -> np.ndarray:
        """The schedule, with slacks that make up for what it misses."""
        w = self._start_of(self.schedule)
        values = self.values(w)[1:]
        for rows, (up, down) in self._slacks:
            w[up] = max((self.limits[0, rows - 1] - values[rows - 1]).max(), 0)
            w[down] = max((values[rows - 1] - self.limits[1, rows - 1]).max(), 0)
        return np.nan_to_num(w)

    def schedule_at(self, w: np.ndarray) -> Schedule:
        w, where = w.clip(*self.bounds), self.unknowns
        return self.schedule._replace(x=self._centre + self._size * w[where.x], u=w[where.u], stretch=w[where.stretch])

    def answers(self, w: np.ndarray) -> np.ndarray:
        """(n_s, n_q), with NaN for those that play no part."""
        outputs = self._functions(w, derivatives=False)[0].ravel()
        found = np.full((len(self._points), len(self.aim.low)), np.nan)
        for i, (places, weights) in self._expressions.items():
            found[:, i] = (outputs[places] * weights).sum(-1).max(-1)
        return found

    def inputs(self, w: np.ndarray) -> torch.Tensor:
        """At the points: (P, Z)."""
        return torch.tensor(self._functions(w, derivatives=False)[0])[:, self.functions.outputs["inputs"]]

    def linearise_epsilon(self, w: np.ndarray) -> None:
        self.functions.linearise_epsilon(self.inputs(w))
        self._cache.clear()

    def sensitivities(self, w: np.ndarray, multipliers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """At the points, the Lagrangian's derivatives by s, and dt."""
        values, slopes = self._functions(w, derivatives=True)
        by_y = np.einsum("pm,pmd->pd", (self._b.T @ multipliers).reshape(values.shape), slopes)
        dt = np.broadcast_to(self._h * _SIMPSON, self._points.shape).ravel()
        return by_y[:, by_y.shape[1] - self.functions.n_s :], dt

    def values(self, w: np.ndarray) -> np.ndarray:
        values = self._a @ w + self._b @ self._functions(w, derivatives=False)[0].ravel()
        values[0] += w @ (self._smoothing @ w) / 2
        return values

    def jacobian(self, w: np.ndarray | None) -> csr_array:
        if w is None:
            return (
                abs(self._a) + abs(self._b) @ _blocks(np.ones((self._points.size, self._width, self._depth))) @ self._m
            )
        first = csr_array((self._smoothing @ w)[None])
        first.resize(self._a.shape)
        return self._a + first + self._b @ _blocks(self._functions(w, derivatives=True)[1]) @ self._m

    def hessian(self, w: np.ndarray | None, multipliers: np.ndarray) -> csr_array:
        if w is None:
            return self._m.T @ _blocks(np.ones((self._points.size, self._depth, self._depth))) @ self._m + abs(
                self._smoothing
            )
        weights, moving = (self._b.T @ multipliers).reshape(-1, self._width), self._moving
        moved = self._local(w) + _HESSIAN_STEP * np.eye(self._depth)[moving, None]
        rises = self._evaluate(moved, derivatives=True)[1] - self._functions(w, derivatives=True)[1]
        second = np.zeros((len(weights), self._depth, self._depth))
        second[:, moving] = np.einsum("pm,epmd->ped", weights, rises) / _HESSIAN_STEP
        both = np.isin(np.arange(self._depth), moving)
        second = (second + second.swapaxes(1, 2)) / (1 + np.outer(both, both))
        return csr_array(self._m.T @ _blocks(second) @ self._m + multipliers[0] * self._smoothing)

    def _new(self, shape: tuple[int, ...], low: Any = -np.inf, high: Any = np.inf) -> np.ndarray:
        first, count = sum(part.shape[1] for part in self._ranges), int(np.prod(shape))
        self._ranges.append(np.broadcast_to([[low], [high]], (2, count)))
        return first + np.arange(count).reshape(shape)

    def _place_unknowns(self) -> None:
        schedule, nodes = self.schedule, len(self.schedule.grid)
        x = self._new(schedule.x.shape)
        u = [self._new((nodes if variable.control else 1,), 0, 1) for variable in self.aim.variables.values()]
        stretch = int(self._new((), *schedule.stretch_range(self.aim.final_time)))
        s = self._new((len(x), nodes, self.functions.n_s), -1, 1)
        self.unknowns = Unknowns(x, np.stack([np.broadcast_to(each, nodes) for each in u], 1), stretch, s)

    def _place_points(self) -> None:
        """M, which gives each point its own (stretch, x, u, s)."""
        where, grid = self.unknowns, self.schedule.grid
        self._h, k = np.diff(grid)[:, None], np.arange(len(grid) - 1)[:, None]
        self._points = np.arange(len(where.x) * len(k) * 3).reshape(len(where.x), -1, 3)
        self._tau = np.broadcast_to(
            grid[:-1, None] + self._h * _BLEND.clip(1e-11, 1 - 1e-11), self._points.shape
        ).ravel()
        self._x = where.x[:, 2 * k + np.arange(3)]
        sides = [
            [np.full((1, 1, 1, 1), where.stretch), self._x, where.u[k + side][None], where.s[:, k + side]]
            for side in (0, 1)
        ]
        places = [
            np.concatenate([np.broadcast_to(p, (*self._points.shape, p.shape[-1])) for p in side], -1) for side in sides
        ]
        self._depth = places[0].shape[-1]
        blend = np.broadcast_to(_BLEND[:, None], places[0].shape).ravel()
        self._m = csr_array((np.append(1 - blend, blend), (np.tile(np.arange(len(blend)), 2), np.ravel(places))))
        self._m.eliminate_zeros()
        # F is linear in s, so moving the others gives all that matters of the Hessian.
        self._moving = np.arange(self.aim.final_time is None, self._depth - self.functions.n_s)

    def _start_of(self, schedule: Schedule) -> np.ndarray:
        w, where = np.zeros(sum(part.shape[1] for part in self._ranges)), self.unknowns
        w[where.x], w[where.u], w[where.stretch] = (
            (schedule.x - self._centre) / self._size,
            schedule.u,
            schedule.stretch,
        )
        return w

    def _local(self, w: np.ndarray) -> np.ndarray:
        return (self._m @ w[: self._m.shape[1]]).reshape(-1, self._depth)

    def _functions(self, w: np.ndarray, derivatives: bool) -> tuple[np.ndarray, np.ndarray]:
        y = self._local(w)
        if self._cache.get(derivatives, (b"",))[0] != y.tobytes():
            self._cache[derivatives] = y.tobytes(), self._evaluate(y, derivatives)
        return self._cache[derivatives][1]

    def _evaluate(self, y: np.ndarray, derivatives: bool) -> tuple[np.ndarray, np.ndarray]:
        """(..., P, d) -> F (..., P, m) and its Jacobian. Rates are by the grid's time, so they stretch too."""
        (low, high), beyond = self.schedule.bounds, (self._tau - self.schedule.anchor).clip(min=0)
        n_s, stretch = self.functions.n_s, y[..., :1]
        size = np.concatenate([[1], self._size, high - low, np.ones(n_s)])
        point = np.concatenate([[0], self._centre, low, np.zeros(n_s)]) + size * y
        point[..., 0] = self._tau + beyond * (stretch[..., 0] - 1)
        flat, by_point = self.functions(torch.from_numpy(point.reshape(-1, self._depth)), derivatives)
        values = flat.numpy().reshape(*y.shape[:-1], -1)
        rates = torch.cat(
            [self.functions.outputs[name] for name in ("rates", "running") if name in self.functions.outputs]
        )
        stretched = np.outer(beyond > 0, np.isin(np.arange(values.shape[-1]), rates))
        gain = np.where(stretched, stretch, 1.0)
        if not derivatives:
            return gain * values, np.empty(0)
        slopes = gain[..., None] * by_point.numpy().reshape(*values.shape, -1) * size
        slopes[..., 0] = (beyond[:, None] * slopes[..., 0] + stretched * values) * (self.aim.final_time is not None)
        return gain * values, np.nan_to_num(slopes, nan=0, posinf=0, neginf=0)

    def _output(self, name: str) -> np.ndarray:
        return self._outputs[..., self.functions.outputs[name].numpy()]

    def _distinct(self, name: str) -> np.ndarray:
        """An output at every point but the ends that are the next interval's start: (n_s, m, size)."""
        keep = np.ones(self._points.shape[1:], dtype=bool)
        keep[:-1, 2] = np.isin(self.schedule.grid[1:-1], self.schedule.fixed)
        return self._output(name)[:, keep]

    def _expression(self, i: int) -> tuple[np.ndarray, np.ndarray]:
        """Places in F and their weights, (n_s, m, terms): an answer is the largest of the m sums."""
        columns, outputs = self.functions.form.columns, self.functions.outputs
        column, name = columns[i], f"answer {columns[i].name}"
        if column.kind == "peak":
            return self._distinct(name), np.ones(1)
        if column.kind == "at":
            node = len(self._h) if column.when == "end" else np.abs(self.schedule.grid - column.when).argmin()
            return self._output(name)[:, max(node - 1, 0), None, 2 * (node > 0)], np.ones(1)
        entry, places, weights = sum(other.kind == "integral" for other in columns[:i]), [], []
        if "running" in outputs:
            places.append(self._output("running")[..., entry].reshape(len(self._points), -1))
            weights.append((self._h * _SIMPSON).ravel())
        if "terminal" in outputs:
            places.append(self._output("terminal")[:, -1, 2, entry, None])
            weights.append(np.ones(1))
        return np.concatenate(places, 1)[:, None], np.concatenate(weights)

    def _add_objective(self) -> None:
        aim, rows = self.aim, self._rows
        (places, weights), unit = self._expressions[aim.objective], self.units[aim.objective]
        self._objective = rows.new(())
        if places.shape[1] == 1:
            rows.add_outputs(self._objective, places, aim.sign * weights / unit / len(places))
        else:  # the lowest peak is the lowest ceiling
            ceilings, under = self._new((len(places), 1)), rows.new(places.shape[:2], high=0)
            rows.add(self._objective, ceilings, 1 / len(places))
            rows.add(under, ceilings, -1)
            rows.add_outputs(under[..., None], places, weights / unit)
        rows.add(self._objective, self.unknowns.u, 1e-300)  # a place for the smoothing's gradient
        u, jumps = self.unknowns.u, Rows()
        jumps.add(jumps.new((len(u) - 1, u.shape[1])), np.stack([u[1:], u[:-1]]), np.array([1, -1])[:, None, None])
        differences, _ = jumps.matrices(u.max() + 1, 1)
        self._smoothing = csr_array(2 * _SMOOTHING * self.precision * differences.T @ differences)

    def _add_dynamics(self) -> None:
        rows, x, rates = self._rows, self._x, self._output("rates")
        for by_state, by_rate in (([-0.5, 1, -0.5], [-1 / 8, 0, 1 / 8]), ([-1, 0, 1], -_SIMPSON)):
            defects = rows.new(x[:, :, :1].shape, 0, 0)
            rows.add(defects, x, np.array(by_state)[:, None])
            rows.add_outputs(defects, rates, (self._h * by_rate)[..., None] / self._size)
        first, given = x[:, 0, 0], "start" not in self.functions.outputs
        x0 = (self.functions.form.x0.numpy()[:, : first.shape[1]] * given - self._centre) / self._size
        rows.add(starts := rows.new(first.shape, x0, x0), first, 1)
        if not given:
            rows.add_outputs(starts, self._output("start")[0, 0, 0].reshape(first.shape), -1 / self._size)

    def _add_limits(self, offsets: np.ndarray) -> None:
        """`offsets` (n_s, n_q) are what the integrator adds to the answers. The inputs are kept in their domain."""
        self._slacks: list[tuple[np.ndarray, np.ndarray]] = []
        for i in self.aim.constrained:
            (places, weights), unit = self._expressions[i], self.units[i]
            low, high = ((limit[i].item() - offsets[:, i, None]) / unit for limit in (self.aim.low, self.aim.high))
            for member in range(len(places)):
                self._add_elastic(places[member], weights / unit, low[member], high[member])
        domain = np.concatenate([np.tile(term.domain, (term.sites, 1)) for term in self.functions.form.terms])
        for places, (low, high) in zip(np.moveaxis(self._distinct("inputs"), 2, 0), domain, strict=True):
            width = (high - low) or 1.0  # with a little room, since a run may start on the edge
            self._add_elastic(places.reshape(-1, 1), 1 / width, low / width - 1e-7, high / width + 1e-7)

    def _add_elastic(self, places: np.ndarray, weights: Any, low: Any, high: Any) -> None:
        """Rows that may be missed at a price, so that a poor surrogate still has an optimum."""
        rows, slacks = self._rows.new(places.shape[:1], low, high), self._new((2,), 0)
        self._rows.add_outputs(rows[:, None], places, weights)
        self._rows.add(rows[:, None], slacks, [1, -1])
        self._rows.add(self._objective, slacks, PENALTY)
        self._slacks.append((rows, slacks))


def _blocks(blocks: np.ndarray) -> csr_array:
    return bsr_array((blocks, np.arange(len(blocks)), np.arange(len(blocks) + 1))).tocsr()
