"""Hermite-Simpson collocation as a sparse program, with controls that are linear between the nodes, as they are flown.

Every value is linear in the unknowns w and in F, the problem's functions at the points: A w + B F(M w). So one chain
rule gives every derivative.
"""

from __future__ import annotations

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.sparse import csr_array

from adaptsurr.optimisation import edges
from adaptsurr.optimisation.aim import Aim
from adaptsurr.optimisation.assembly import Assembly, Terms
from adaptsurr.optimisation.method import DOMAIN_WEIGHT, Formulation
from adaptsurr.optimisation.points import Points, Unknowns
from adaptsurr.optimisation.pointwise import Pointwise
from adaptsurr.optimisation.rows import Rows
from adaptsurr.optimisation.scales import Scales
from adaptsurr.optimisation.schedule import Schedule

_SMOOTHING = 0.01  # what a control's jump over its whole range costs, as a share of the objective's accuracy
_FEW_JUMPS = 2.0  # with more than these, each costs less, so that all of them together stay cheap
_PENALTY_PRECISION = 1e-2
_BINDING = 1.0  # an edge's multiplier, over the precision, from which a hundredth of the width is worth noticing
_SIMPSON = np.array([1, 4, 1]) / 6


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
        self._points = Points(functions, start, self.unknowns, self._centre, self.state_ranges)
        self._rows = Rows()
        self._jacobian: tuple[np.ndarray, csr_array] | None = None  # the last one, and where it was taken
        self._values: tuple[np.ndarray, np.ndarray] | None = None  # likewise
        self._first_outputs = np.nan_to_num(self._points.values(self._start_of(start)))
        self._width = self._first_outputs.shape[1]
        self._outputs = np.arange(self._points.index.size * self._width).reshape(*self._points.index.shape, -1)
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
        self._points.widen(self.bounds.shape[1])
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

    def precision_at(self, w: np.ndarray) -> float:
        """Where limits are missed, their penalty dwarfs the objective, and need only be known to a few digits."""
        return self.precision + _PENALTY_PRECISION * sum(
            w[elastic.slacks].clip(min=0).sum() for elastic in self._elastic
        )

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
        outputs = self._points.values(w).ravel()
        found = np.full((len(self._points.index), len(self.aim.low)), np.nan)
        for i, (places, weights) in self._expressions.items():
            found[:, i] = (outputs[places] * weights).sum(-1).max(-1)
        return found

    def inputs(self, w: np.ndarray) -> torch.Tensor:
        """At the points: (P, Z)."""
        return torch.from_numpy(self._points.values(w)[:, self.functions.outputs["inputs"]])

    def linearise_epsilon(self, w: np.ndarray) -> None:
        self.functions.linearise_epsilon(self.inputs(w))
        self._points.forget()
        self._jacobian = self._values = None

    def sensitivities(self, w: np.ndarray, multipliers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """At the points, the Lagrangian's derivatives by s, and dt."""
        slopes = self._points.slopes(w)
        by_y = np.einsum("pm,pmd->pd", (self._b.T @ multipliers).reshape(slopes.shape[:2]), slopes)
        dt = np.broadcast_to(self._points.lengths * _SIMPSON, self._points.index.shape).ravel()
        return by_y[:, by_y.shape[1] - self.functions.n_s :], dt

    def values(self, w: np.ndarray) -> np.ndarray:
        if self._values is None or not np.array_equal(self._values[0], w):
            values = self._a @ w + self._b @ (self._points.values(w) - self._first_outputs).ravel()
            values[0] += self.smoothing_cost(w)
            self._values = w.copy(), values
        return self._values[1]

    def jacobian(self, w: np.ndarray | None) -> csr_array:
        if w is None:
            return self._jacobian_assembly.pattern
        if self._jacobian is None or not np.array_equal(self._jacobian[0], w):
            self._jacobian = w.copy(), self._jacobian_assembly(1.0, w, self._points.slopes(w))
        return self._jacobian[1]

    def hessian(self, w: np.ndarray | None, multipliers: np.ndarray) -> csr_array:
        if w is None:
            return self._hessian_assembly.pattern
        weights = (self._b_transposed @ multipliers).reshape(-1, self._width)
        return self._hessian_assembly(multipliers[0], self._points.curvatures(w, weights))

    @cached_property
    def _b_transposed(self) -> csr_array:
        return csr_array(self._b.T)

    @cached_property
    def _jacobian_assembly(self) -> Assembly:
        smoothing = self._smoothing.tocoo()
        of_smoothing = Terms(np.full(smoothing.nnz, self._objective), smoothing.row, smoothing.col, smoothing.data)
        return Assembly(self._a.shape, Terms.of_matrix(self._a), of_smoothing, self._points.jacobian_terms(self._b))

    @cached_property
    def _hessian_assembly(self) -> Assembly:
        terms = Terms.of_matrix(self._smoothing), self._points.hessian_terms()
        return Assembly(self._smoothing.shape, *(each.lower_triangle() for each in terms))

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

    def _start_of(self, schedule: Schedule) -> np.ndarray:
        w, where = np.zeros(sum(part.shape[1] for part in self._ranges)), self.unknowns
        w[where.x] = (schedule.x - self._centre) / self.state_ranges
        w[where.u] = schedule.u
        w[where.stretch] = schedule.stretch
        return w

    def _output(self, name: str) -> np.ndarray:
        return self._outputs[..., self.functions.outputs[name]]

    def _expression(self, i: int) -> tuple[np.ndarray, np.ndarray]:
        """Places in F and their weights, (n_s, m, terms): an answer is the largest of the m sums."""
        columns, outputs = self.functions.form.columns, self.functions.outputs
        column, name = columns[i], f"answer {columns[i].name}"
        if column.kind == "peak":
            return self._points.distinct(self._output(name)), np.ones(1)
        if column.kind == "at":
            return self._points.at(self._output(name), column.when), np.ones(1)
        entry, places, weights = sum(other.kind == "integral" for other in columns[:i]), [], []
        if "running" in outputs:
            places.append(self._output("running")[..., entry].reshape(len(self._points.index), -1))
            weights.append((self._points.lengths * _SIMPSON).ravel())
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
        u, jumps = self.unknowns.u, Rows()
        jumps.add(jumps.new((len(u) - 1, u.shape[1])), np.stack([u[1:], u[:-1]]), np.array([1, -1])[:, None, None])
        differences, _ = jumps.matrices(u.max() + 1, 1)
        variation = abs(np.diff(self.schedule.u, axis=0)).sum()
        weight = _SMOOTHING * self.precision / max(1, variation / _FEW_JUMPS)
        self._smoothing = csr_array(2 * weight * differences.T @ differences)

    def _add_dynamics(self) -> None:
        rows, x, rates = self._rows, self._points.states, self._output("rates")
        for by_state, by_rate in (([-0.5, 1, -0.5], [-1 / 8, 0, 1 / 8]), ([-1, 0, 1], -_SIMPSON)):
            defects = rows.new(x[:, :, :1].shape, 0, 0)
            rows.add(defects, x, np.array(by_state)[:, None])
            rows.add_outputs(defects, rates, (self._points.lengths * by_rate)[..., None] / self.state_ranges)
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
        inputs = self.functions.surrogates.split_inputs(torch.from_numpy(self._points.distinct(self._output("inputs"))))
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
