"""Hermite-Simpson collocation as a sparse program, with controls that are linear between the nodes, as they are flown.

Every value is linear in the unknowns w and in F, the problem's functions at the points: A w + B F(M w). So one chain
rule gives every derivative. Arrays of points have the shape (n_s, K, 3): each interval's start, middle and end.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.sparse import bsr_array, csr_array

from adaptsurr.optimisation import edges
from adaptsurr.optimisation.aim import Aim
from adaptsurr.optimisation.method import DOMAIN_WEIGHT, Formulation
from adaptsurr.optimisation.pointwise import Pointwise
from adaptsurr.optimisation.rows import Rows
from adaptsurr.optimisation.scales import Scales
from adaptsurr.optimisation.schedule import Schedule

_SMOOTHING = 0.01  # what a control's jump over its whole range costs, as a share of the objective's accuracy
_FEW_JUMPS = 2.0  # with more than these, each costs less, so that all of them together stay cheap
_HESSIAN_STEP = 3e-5
_NUMPY_HESSIAN_STEP = 1e-3  # its Jacobians are differences already, and a short step would magnify their rounding
_HESSIAN_REACH = 0.05  # a Hessian from differences is dear, and is kept until some unknown has moved this far
_BINDING = 1.0  # an edge's multiplier, over the precision, from which a hundredth of the width is worth noticing
_SIMPSON = np.array([1, 4, 1]) / 6
_BLEND = np.array([0, 0.5, 1])


class Unknowns(NamedTuple):
    """Their places in w."""

    x: np.ndarray  # at nodes and middles: (n_s, 2 K + 1, n_x)
    u: np.ndarray  # a parameter has one place for all nodes: (K + 1, n_u)
    stretch: int
    s: np.ndarray  # (n_s, K + 1, G or 0)


class _Derivatives(NamedTuple):
    """Of F's m values at each of P points, by that point's own d unknowns."""

    first: np.ndarray  # (P, m, d)
    second: np.ndarray  # by differences of those along the e unknowns that F is not linear in: (e, P, m, d)


class _Elastic(NamedTuple):
    """Rows that share two slacks, by which they may miss their lower and their upper limit.

    The slacks count in what they cost. Their multipliers are then about one, which is where the solver starts them.
    """

    rows: np.ndarray
    slacks: np.ndarray
    accuracy: float  # in the rows' unit
    price: float  # of missing by that unit


class Transcription:
    """A `Program`. Each state, variable and answer is measured from its start, in units of how far it can change.

    `offsets` (n_s, n_q) are what the integrator adds to the grid's answers, and the limits are shifted by them.
    """

    def __init__(
        self,
        aim: Aim,
        functions: Pointwise,
        start: Schedule,
        scales: Scales,
        formulation: Formulation,
        offsets: np.ndarray,
    ) -> None:
        self.aim, self.functions, self.schedule, self.formulation = aim, functions, start, formulation
        self._ranges: list[np.ndarray] = []
        self._centre, self.state_ranges = start.x.mean((0, 1)), scales.state_ranges(start.x)
        self._place_unknowns()
        self._place_points()
        self._cache: dict[str, tuple[np.ndarray, Any]] = {}
        self._rows, self._used = Rows(), self._points_used()
        self._second: tuple[np.ndarray, np.ndarray] | None = (
            None  # the last second derivatives, and where they were taken
        )
        self._first_outputs = np.nan_to_num(self._functions(self._start_of(start)))
        self._width = self._first_outputs.shape[1]
        self._outputs = np.arange(self._points.size * self._width).reshape(*self._points.shape, -1)
        self._expressions = {i: self._expression(i) for i in {aim.objective, *aim.constrained}}
        self.first_answers = self.answers(self._start_of(start))
        self.units = scales.units(aim, self.first_answers)
        self.precision = (self.units.accuracy / self.units.unit)[aim.objective]
        self._add_objective()
        self._add_dynamics()
        self._add_limits(offsets)
        self._add_domain()
        self.bounds = np.concatenate(self._ranges, 1)
        self._a, self._b = self._rows.matrices(self.bounds.shape[1], self._outputs.size)
        # The values hold only F's change from the start, so that no offset of the user's reaches the solver.
        self.limits = (self._rows.limits - self._b @ self._first_outputs.ravel())[:, 1:]
        self._m.resize(self._m.shape[0], self.bounds.shape[1])
        self._smoothing.resize(self.bounds.shape[1], self.bounds.shape[1])

    def start(self, schedule: Schedule | None = None) -> np.ndarray:
        """Its own schedule, or another on the same grid, with slacks that make up for what that misses."""
        w = self._start_of(schedule or self.schedule)
        for ceilings, under in self._ceilings:
            w[ceilings] = (self.values(w)[under] - self.limits[1, under - 1]).max(1, keepdims=True)
        values = self.values(w)[1:]
        for rows, (up, down), _, price in self._elastic:
            w[up] = price * max((self.limits[0, rows - 1] - values[rows - 1]).max(), 0)
            w[down] = price * max((values[rows - 1] - self.limits[1, rows - 1]).max(), 0)
        return np.nan_to_num(w)

    def schedule_at(self, w: np.ndarray) -> Schedule:
        w, where = w.clip(*self.bounds), self.unknowns
        x = self._centre + self.state_ranges * w[where.x]
        return self.schedule._replace(x=x, u=w[where.u], stretch=w[where.stretch])

    def violation(self, w: np.ndarray) -> float:
        """The sum of what the limits and the domain are missed by, each over its accuracy."""
        values = self.values(w)[1:]
        total = 0.0
        for rows, (up, down), accuracy, price in self._elastic:
            unaided = values[rows - 1] - (w[up] - w[down]) / price
            total += abs(unaided - unaided.clip(*self.limits[:, rows - 1])).max() / accuracy
        return total

    def prices(self, multipliers: np.ndarray) -> np.ndarray:
        """How much the objective changes for a unit error in each answer of each member: (n_s, n_q)."""
        unit, objective = self.units.unit, self.aim.objective
        prices = np.zeros_like(self.first_answers)
        prices[:, objective] = 1 / len(prices)
        for (member, i), rows in self._limit_rows.items():
            prices[member, i] += abs(multipliers[rows]).sum() * unit[objective] / unit[i]
        return prices

    def binding_edges(self, multipliers: np.ndarray) -> tuple[edges.Edge, ...]:
        pulls = {edge: (edge.side * multipliers[rows]).clip(min=0).sum() for edge, rows in self._edge_rows.items()}
        return tuple(edge for edge, pull in pulls.items() if pull > _BINDING * self.precision)

    def smoothing_cost(self, w: np.ndarray) -> float:
        return w @ (self._smoothing @ w) / 2

    def answers(self, w: np.ndarray) -> np.ndarray:
        """(n_s, n_q), with NaN for those that play no part."""
        outputs = self._functions(w).ravel()
        found = np.full((len(self._points), len(self.aim.low)), np.nan)
        for i, (places, weights) in self._expressions.items():
            found[:, i] = (outputs[places] * weights).sum(-1).max(-1)
        return found

    def inputs(self, w: np.ndarray) -> torch.Tensor:
        """At the points: (P, Z)."""
        return torch.tensor(self._functions(w))[:, self.functions.outputs["inputs"]]

    def linearise_epsilon(self, w: np.ndarray) -> None:
        self.functions.linearise_epsilon(self.inputs(w))
        self._cache.clear()
        self._second = None

    def sensitivities(self, w: np.ndarray, multipliers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """At the points, the Lagrangian's derivatives by s, and dt."""
        slopes = self._derivatives(w).first
        by_y = np.einsum("pm,pmd->pd", (self._b.T @ multipliers).reshape(slopes.shape[:2]), slopes)
        dt = np.broadcast_to(self._h * _SIMPSON, self._points.shape).ravel()
        return by_y[:, by_y.shape[1] - self.functions.n_s :], dt

    def values(self, w: np.ndarray) -> np.ndarray:
        values = self._a @ w + self._b @ (self._functions(w) - self._first_outputs).ravel()
        values[0] += self.smoothing_cost(w)
        return values

    def jacobian(self, w: np.ndarray | None) -> csr_array:
        if w is None:
            return (
                abs(self._a) + abs(self._b) @ _blocks(np.ones((self._points.size, self._width, self._depth))) @ self._m
            )

        def assemble() -> csr_array:
            of_smoothing = csr_array((self._smoothing @ w)[None])
            of_smoothing.resize(self._a.shape)
            return self._a + of_smoothing + self._b @ _blocks(self._derivatives(w).first) @ self._m

        return self._remembered("jacobian", w, assemble)

    def hessian(self, w: np.ndarray | None, multipliers: np.ndarray) -> csr_array:
        if w is None:
            return self._m.T @ _blocks(np.ones((self._points.size, self._depth, self._depth))) @ self._m + abs(
                self._smoothing
            )
        weights, moving = (self._b.T @ multipliers).reshape(-1, self._width), self._moving
        second = np.zeros((len(weights), self._depth, self._depth))
        second[:, moving] = np.einsum("pm,epmd->ped", weights, self._derivatives(w).second)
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
            (schedule.x - self._centre) / self.state_ranges,
            schedule.u,
            schedule.stretch,
        )
        return w

    def _local(self, w: np.ndarray) -> np.ndarray:
        return (self._m @ w[: self._m.shape[1]]).reshape(-1, self._depth)

    def _functions(self, w: np.ndarray) -> np.ndarray:
        """F at the points: (P, m)."""
        y = self._local(w)
        return self._remembered("values", y, lambda: self._evaluate(y, derivatives=False)[0])

    def _derivatives(self, w: np.ndarray) -> _Derivatives:
        """The solver asks for both orders at each iterate, and one batch of points costs less than two."""
        y, moving = self._local(w), self._moving

        by_autograd = self.functions.form.dynamics.by_autograd

        def evaluate() -> _Derivatives:
            if not by_autograd and self._second and abs(y - self._second[0])[:, moving].max() < _HESSIAN_REACH:
                return _Derivatives(self._evaluate(y, derivatives=True)[1], self._second[1])
            # Towards the middle, since the user's functions may have no value beyond a variable's bound.
            length = _HESSIAN_STEP if by_autograd else _NUMPY_HESSIAN_STEP
            steps = np.where(y[:, moving] > 0.5, -length, length).T[..., None]
            moved = y + steps * np.eye(self._depth)[moving, None]
            slopes = self._evaluate(np.concatenate([y[None], moved]), derivatives=True)[1]
            self._second = y, (slopes[1:] - slopes[0]) / steps[..., None]
            return _Derivatives(slopes[0], self._second[1])

        return self._remembered("derivatives", y, evaluate)

    def _remembered(self, name: str, point: np.ndarray, compute: Callable[[], Any]) -> Any:
        """The solver asks for the same thing several times at one point."""
        if name not in self._cache or not np.array_equal(self._cache[name][0], point):
            self._cache[name] = point.copy(), compute()
        return self._cache[name][1]

    def _evaluate(self, y: np.ndarray, derivatives: bool) -> tuple[np.ndarray, np.ndarray]:
        """(..., P, d) -> F (..., P, m) and its Jacobian. Rates are by the grid's time, so they stretch too."""
        (low, high), beyond = self.schedule.bounds, (self._tau - self.schedule.anchor).clip(min=0)
        n_s, stretch = self.functions.n_s, y[..., :1]
        size = np.concatenate([[1], self.state_ranges, high - low, np.ones(n_s)])
        point = np.concatenate([[0], self._centre, low, np.zeros(n_s)]) + size * y
        point[..., 0] = self._tau + beyond * (stretch[..., 0] - 1)
        copies = np.arange(0, point.size // self._depth, self._points.size)[:, None]
        used = {name: torch.from_numpy((copies + rows).ravel()) for name, rows in self._used.items()}
        flat, by_point = self.functions(torch.from_numpy(point.reshape(-1, self._depth)), derivatives, used)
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

    def _at(self, by_point: np.ndarray, when: float | str) -> np.ndarray:
        """The entries just before a time that is a node: (n_s, K, 3, ...) -> (n_s, 1, ...)."""
        node = len(self._h) if when == "end" else np.abs(self.schedule.grid - float(when)).argmin()
        return by_point[:, max(node - 1, 0), None, 2 * (node > 0)]

    def _points_used(self) -> dict[str, np.ndarray]:
        """For each output that is read at a few times only, those points."""
        times: dict[str, list[float | str]] = {"terminal": ["end"]}
        for column in self.functions.form.columns:
            if column.kind == "at":
                times.setdefault(f"answer {column.name}", []).append(column.when)
        return {name: np.unique([self._at(self._points, when) for when in each]) for name, each in times.items()}

    def _expression(self, i: int) -> tuple[np.ndarray, np.ndarray]:
        """Places in F and their weights, (n_s, m, terms): an answer is the largest of the m sums."""
        columns, outputs = self.functions.form.columns, self.functions.outputs
        column, name = columns[i], f"answer {columns[i].name}"
        if column.kind == "peak":
            return self._distinct(name), np.ones(1)
        if column.kind == "at":
            return self._at(self._output(name), column.when), np.ones(1)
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
        (places, weights), unit = self._expressions[aim.objective], self.units.unit[aim.objective]
        share = self.formulation.with_objective / len(places)  # of each member
        self._ceilings: list[tuple[np.ndarray, np.ndarray]] = []
        self._objective = rows.new(())
        if places.shape[1] == 1:
            rows.add_outputs(self._objective, places, aim.sign * share * weights / unit)
        elif share:  # the lowest peak is the lowest ceiling, which is measured from the first peak
            first = np.nan_to_num(self.first_answers[:, aim.objective, None])
            ceilings, under = self._new((len(places), 1)), rows.new(places.shape[:2], high=first / unit)
            self._ceilings.append((ceilings, under))
            rows.add(self._objective, ceilings, share)
            rows.add(under, ceilings, -1)
            rows.add_outputs(under[..., None], places, weights / unit)
        rows.add(self._objective, self.unknowns.u, 1e-300)  # a place for the smoothing's gradient
        u, jumps = self.unknowns.u, Rows()
        jumps.add(jumps.new((len(u) - 1, u.shape[1])), np.stack([u[1:], u[:-1]]), np.array([1, -1])[:, None, None])
        differences, _ = jumps.matrices(u.max() + 1, 1)
        variation = abs(np.diff(self.schedule.u, axis=0)).sum()
        weight = _SMOOTHING * self.precision / max(1, variation / _FEW_JUMPS)
        self._smoothing = csr_array(2 * weight * differences.T @ differences)

    def _add_dynamics(self) -> None:
        rows, x, rates = self._rows, self._x, self._output("rates")
        for by_state, by_rate in (([-0.5, 1, -0.5], [-1 / 8, 0, 1 / 8]), ([-1, 0, 1], -_SIMPSON)):
            defects = rows.new(x[:, :, :1].shape, 0, 0)
            rows.add(defects, x, np.array(by_state)[:, None])
            rows.add_outputs(defects, rates, (self._h * by_rate)[..., None] / self.state_ranges)
        first, given = x[:, 0, 0], "start" not in self.functions.outputs
        x0 = (self.functions.form.x0.numpy()[:, : first.shape[1]] * given - self._centre) / self.state_ranges
        rows.add(starts := rows.new(first.shape, x0, x0), first, 1)
        if not given:
            rows.add_outputs(starts, self._output("start")[0, 0, 0].reshape(first.shape), -1 / self.state_ranges)

    def _add_limits(self, offsets: np.ndarray) -> None:
        self._elastic: list[_Elastic] = []
        self._limit_rows: dict[tuple[int, int], np.ndarray] = {}
        for i in self.aim.constrained:
            places, weights = self._expressions[i]
            unit, accuracy = self.units.unit[i], self.units.accuracy[i]
            for member, offset in enumerate(offsets[:, i]):
                limits = (np.array([self.aim.low[i], self.aim.high[i]]) - offset) / unit
                rows = self._add_elastic(places[member], weights / unit, limits, accuracy / unit)
                self._limit_rows[member, i] = rows

    def _add_domain(self) -> None:
        self._edge_rows: dict[edges.Edge, np.ndarray] = {}
        inputs = self.functions.joint.split_inputs(torch.from_numpy(self._distinct("inputs")))
        every, widened = edges.edges_of(self.functions.form), self.formulation.widened
        for pair in zip(every[::2], every[1::2], strict=True):
            places = inputs[pair[0].term][..., pair[0].input].reshape(-1, 1).numpy()
            limits = np.array([edge.limit / edge.width + edge.side * edge.room(widened) for edge in pair])
            rows = self._add_elastic(places, 1 / pair[0].width, limits, edges.ACCURACY, DOMAIN_WEIGHT)
            self._edge_rows |= dict.fromkeys(pair, rows)

    def _add_elastic(
        self, places: np.ndarray, weights: Any, limits: np.ndarray, accuracy: float, importance: float = 1.0
    ) -> np.ndarray:
        """Add rows that may be missed at a price, and return their places."""
        rows, slacks = self._rows.new(places.shape[:1], *limits), self._new((2,), 0)
        self._rows.add_outputs(rows[:, None], places, weights)
        price = importance * self.formulation.penalty
        self._rows.add(rows[:, None], slacks, [1 / price, -1 / price])
        self._rows.add(self._objective, slacks, 1)
        self._elastic.append(_Elastic(rows, slacks, accuracy, price))
        return rows


def _blocks(blocks: np.ndarray) -> csr_array:
    return bsr_array((blocks, np.arange(len(blocks)), np.arange(len(blocks) + 1))).tocsr()
