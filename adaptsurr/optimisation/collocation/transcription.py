"""An optimal control problem as a sparse program, by Hermite-Simpson collocation in its separated form.

On an interval of length h, with the states x and the rates f at its start, middle and end (Betts, Practical Methods
for Optimal Control Using Nonlinear Programming, chapter 4):

    x½ − (x₀ + x₁) / 2 − h (f₀ − f₁) / 8 = 0,
    x₁ − x₀ − h (f₀ + 4 f½ + f₁) / 6 = 0.

The controls are linear between the nodes, exactly as they are simulated afterwards. A slight cost on their jumps from
node to node, the smoothing, settles a singular arc.

Apart from that cost, every value of the program is linear in the unknowns w and in F, the problem's functions at the
collocation points: A w + B F(M w). So one chain rule gives every derivative. Row 0 is the objective.
"""

from __future__ import annotations

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.sparse import csr_array

from adaptsurr.optimisation.collocation.assembly import Assembly, Contributions
from adaptsurr.optimisation.collocation.builders import RowsBuilder, UnknownsBuilder
from adaptsurr.optimisation.collocation.grid_trajectory import GridTrajectory
from adaptsurr.optimisation.collocation.points import CollocationPoints, UnknownIndices
from adaptsurr.optimisation.collocation.problem_functions import ProblemFunctions, answer_output
from adaptsurr.optimisation.ode_family import OdeFamily
from adaptsurr.optimisation.search.edges import EDGE_ACCURACY, Edge, edges_of
from adaptsurr.optimisation.search.method import DOMAIN_WEIGHT, Formulation
from adaptsurr.optimisation.search.scales import Scales
from adaptsurr.optimisation.specification import Specification

_SMOOTHING = 0.01  # what a control's jump over its whole range costs, as a share of the objective's accuracy
_FEW_JUMPS = 2.0  # with more than these, each costs less, so that all of them together stay cheap
_PENALTY_PRECISION = 1e-2  # share of the penalty for missed limits to which the objective need be known
_BINDING = 1.0  # an edge's multiplier, over the precision, from which a hundredth of the width is worth noticing

_SIMPSON = np.array([1, 4, 1]) / 6
# The weights of the states, and of h times the rates, in the two equations above.
_HERMITE_DEFECT = (np.array([-1 / 2, 1, -1 / 2]), np.array([-1 / 8, 0, 1 / 8]))
_SIMPSON_DEFECT = (np.array([-1, 0, 1]), -_SIMPSON)


class _AnswerFormula(NamedTuple):
    """An answer as the largest of n weighted sums of F's entries. Only a peak has more than one sum."""

    outputs: np.ndarray  # indices in F: (n_s, n, terms)
    weights: np.ndarray  # (terms,)


class _ElasticRows(NamedTuple):
    """Rows that share two slacks, by which they may miss their lower and their upper limit.

    The slacks count in what they cost. Their multipliers are then about one, which is where the solver starts them.
    """

    rows: np.ndarray
    slacks: np.ndarray  # indices in w: (2,)
    accuracy: float  # in the rows' unit
    price: float  # of missing by that unit


class _Ceilings(NamedTuple):
    """The epigraph form of a peak that is minimised: an unknown for each member, under which its values must stay."""

    unknowns: np.ndarray  # (n_s, 1)
    rows: np.ndarray  # (n_s, n)


class Transcription:
    """An `interior_point.Program`. Each state, variable and answer counts in units of how far it can change.

    Attributes:
        start: The trajectory whose grid it uses, and from which its values are measured.
        first_answers: Those of the start: (n_s, n_q).
        state_ranges: The states' units: (n_x,).
        units: The answers' units and accuracies.
        bounds: Of the unknowns: (2, n).
        limits: Of the rows after the objective, so that row i has the column i − 1: (2, m).
    """

    def __init__(
        self,
        specification: Specification,
        family: OdeFamily,
        functions: ProblemFunctions,
        start: GridTrajectory,
        *,
        scales: Scales,
        formulation: Formulation,
        offsets: np.ndarray,
    ) -> None:
        """`offsets` (n_s, n_q) are what the integrator adds to the grid's answers. The limits are shifted by them."""
        self._specification = specification
        self.functions = functions
        self.start = start
        self.formulation = formulation
        self._last_values: tuple[np.ndarray, np.ndarray] | None = None  # where they were taken, and what they are
        self._last_jacobian: tuple[np.ndarray, csr_array] | None = None

        # The trajectory's unknowns, and F at the start.
        self._state_centre = start.x.mean((0, 1))
        self.state_ranges = scales.state_ranges(start.x)
        self._unknowns = UnknownsBuilder()
        self._indices = self._add_trajectory_unknowns(family)
        self._points = CollocationPoints(functions, start, self._indices, self._state_centre, self.state_ranges)
        # The values are measured from these, so a NaN at the start would stay in them at every w.
        self._first_outputs = np.nan_to_num(self._points.values(self._unknowns_of(start)))
        self._output_indices = np.arange(self._first_outputs.size).reshape(*self._points.index.shape, -1)

        # The answers, which set the units.
        self._formulas = {column: self._formula_of(column) for column in specification.used_columns}
        self.first_answers = self.answers(self._unknowns_of(start))
        self.units = scales.units(specification, self.first_answers)
        self._precision = self.units.precision[specification.objective]

        # The rows, with the slacks and ceilings that they need.
        self._rows = RowsBuilder()
        self._elastic: list[_ElasticRows] = []
        self._objective_row = self._rows.new(())
        self._ceilings = self._add_objective()
        self._add_defects()
        self._add_initial_state()
        self._limit_rows = self._add_limits(offsets)
        self._edge_rows = self._add_domain()

        self.bounds = self._unknowns.bounds()
        self._a = self._rows.matrix_a(self._unknowns.count)
        self._b = self._rows.matrix_b(self._output_indices.size)
        # The values hold only F's change from the start, so that no offset of the user's reaches the solver.
        self.limits = (self._rows.limits - self._b @ self._first_outputs.ravel())[:, 1:]
        self._points.set_number_of_unknowns(self._unknowns.count)
        self._smoothing = self._smoothing_hessian()

    # What the solver asks.

    def values(self, w: np.ndarray) -> np.ndarray:
        if self._last_values is None or not np.array_equal(self._last_values[0], w):
            values = self._a @ w + self._b @ (self._points.values(w) - self._first_outputs).ravel()
            values[0] += self.smoothing_cost(w)
            self._last_values = (w.copy(), values)
        return self._last_values[1]

    def jacobian(self, w: np.ndarray | None) -> csr_array:
        if w is None:
            return self._jacobian_assembly.pattern
        if self._last_jacobian is None or not np.array_equal(self._last_jacobian[0], w):
            self._last_jacobian = (w.copy(), self._jacobian_assembly(1.0, w, self._points.slopes(w)))
        return self._last_jacobian[1]

    def hessian(self, w: np.ndarray | None, multipliers: np.ndarray) -> csr_array:
        if w is None:
            return self._hessian_assembly.pattern
        output_weights = (self._b_transposed @ multipliers).reshape(self._first_outputs.shape)
        return self._hessian_assembly(multipliers[0], self._points.curvatures(w, output_weights))

    def precision_at(self, w: np.ndarray) -> float:
        """Return the precision. Where limits are missed, their penalty dwarfs the objective, and needs few digits."""
        penalty = sum(w[elastic.slacks].clip(min=0).sum() for elastic in self._elastic)
        return self._precision + _PENALTY_PRECISION * penalty

    # Between trajectories and unknowns.

    def starting_point(self, trajectory: GridTrajectory | None = None) -> np.ndarray:
        """Return w for the start, or another trajectory on its grid, with slacks that make up for what that misses."""
        w = self._unknowns_of(trajectory or self.start)
        if self._ceilings is not None:
            rows = self._ceilings.rows
            w[self._ceilings.unknowns] = (self.values(w)[rows] - self._limits_of(rows)[1]).max(1, keepdims=True)
        values = self.values(w)
        for elastic in self._elastic:
            low, high = self._limits_of(elastic.rows)
            raising, lowering = elastic.slacks
            w[raising] = elastic.price * max((low - values[elastic.rows]).max(), 0)
            w[lowering] = elastic.price * max((values[elastic.rows] - high).max(), 0)
        return np.nan_to_num(w)  # where F has no value, neither has a slack or a ceiling

    def trajectory_at(self, w: np.ndarray) -> GridTrajectory:
        w = w.clip(*self.bounds)  # Uno relaxes each bound a little
        x = self._state_centre + self.state_ranges * w[self._indices.x]
        return self.start._replace(x=x, u=w[self._indices.u], stretch=w[self._indices.stretch])

    # What a solve has found.

    def answers(self, w: np.ndarray) -> np.ndarray:
        """Return the answers on the grid (n_s, n_q), with NaN for those that play no part."""
        outputs = self._points.values(w).ravel()
        answers = np.full((len(self.start.x), self._specification.n_q), np.nan)
        for column, formula in self._formulas.items():
            answers[:, column] = (outputs[formula.outputs] * formula.weights).sum(-1).max(-1)
        return answers

    def violation(self, w: np.ndarray) -> float:
        """Return the sum of what the limits and the domain are missed by, each over its accuracy."""
        values = self.values(w)
        total = 0.0
        for elastic in self._elastic:
            raising, lowering = w[elastic.slacks]
            without_slacks = values[elastic.rows] - (raising - lowering) / elastic.price
            within_limits = without_slacks.clip(*self._limits_of(elastic.rows))
            total += abs(without_slacks - within_limits).max() / elastic.accuracy
        return total

    def prices(self, multipliers: np.ndarray) -> np.ndarray:
        """Return how much the objective changes for a unit error in each answer of each member: (n_s, n_q)."""
        unit = self.units.unit
        objective = self._specification.objective
        prices = np.zeros_like(self.first_answers)
        # The objective is the members' mean.
        prices[:, objective] = 1 / len(prices)
        for (member, column), rows in self._limit_rows.items():
            prices[member, column] += abs(multipliers[rows]).sum() * unit[objective] / unit[column]
        return prices

    def binding_edges(self, multipliers: np.ndarray) -> tuple[Edge, ...]:
        """Return the edges of the domain whose multipliers are large enough to matter."""
        binding = []
        for edge, rows in self._edge_rows.items():
            multiplier = (edge.side * multipliers[rows]).clip(min=0).sum()
            if multiplier > _BINDING * self._precision:
                binding.append(edge)
        return tuple(binding)

    def smoothing_cost(self, w: np.ndarray) -> float:
        return w @ (self._smoothing @ w) / 2

    # For optimistic solves.

    def inputs(self, w: np.ndarray) -> torch.Tensor:
        """Return the terms' inputs at the points: (P, Z)."""
        return torch.from_numpy(self._points.values(w)[:, self.functions.outputs["inputs"]])

    def linearise_epsilon(self, w: np.ndarray) -> None:
        """Take the tangents to ε at w. That changes the program."""
        self.functions.g.linearise_epsilon(self.inputs(w))
        self._points.forget()
        self._last_values = None
        self._last_jacobian = None

    def lagrangian_by_shifts(self, w: np.ndarray, multipliers: np.ndarray) -> np.ndarray:
        """Return the Lagrangian's derivatives by s at the points: (P, G)."""
        slopes = self._points.slopes(w)
        output_weights = (self._b.T @ multipliers).reshape(slopes.shape[:2])
        by_y = np.einsum("pm,pmd->pd", output_weights, slopes)
        return by_y[:, by_y.shape[1] - self.functions.g.n_shifts :]

    def quadrature_weights(self) -> np.ndarray:
        """Return the nominal time that each point stands for: (P,)."""
        return np.broadcast_to(self._points.lengths * _SIMPSON, self._points.index.shape).ravel()

    # Assembling the derivatives.

    @cached_property
    def _b_transposed(self) -> csr_array:
        return csr_array(self._b.T)

    @cached_property
    def _jacobian_assembly(self) -> Assembly:
        """A, the smoothing's gradient and B F's Jacobian, whose numbers are 1, w and F's slopes."""
        smoothing = self._smoothing.tocoo()
        of_smoothing = Contributions(
            rows=np.full(smoothing.nnz, self._objective_row),
            columns=smoothing.row,
            sources=smoothing.col,
            weights=smoothing.data,
        )
        of_functions = self._points.jacobian_contributions(self._b)
        return Assembly(self._a.shape, Contributions.of_matrix(self._a), of_smoothing, of_functions)

    @cached_property
    def _hessian_assembly(self) -> Assembly:
        """The smoothing's Hessian and F's, whose numbers are the objective's multiplier and F's curvatures."""
        of_smoothing = Contributions.of_matrix(self._smoothing).lower_triangle()
        of_functions = self._points.hessian_contributions().lower_triangle()
        return Assembly(self._smoothing.shape, of_smoothing, of_functions)

    # Building the program.

    def _add_trajectory_unknowns(self, family: OdeFamily) -> UnknownIndices:
        n_nodes = len(self.start.grid)
        x = self._unknowns.new(self.start.x.shape)
        u = []
        for variable in family.variables.values():
            own = self._unknowns.new((n_nodes if variable.control else 1,), low=0, high=1)
            u.append(np.broadcast_to(own, n_nodes))
        stretch = self._unknowns.new((), *self.start.stretch_range(family.final_time))
        s = self._unknowns.new((len(x), n_nodes, self.functions.g.n_shifts), low=-1, high=1)
        return UnknownIndices(x=x, u=np.stack(u, 1), stretch=int(stretch), s=s)

    def _unknowns_of(self, trajectory: GridTrajectory) -> np.ndarray:
        """Return w for a trajectory, with zero for all other unknowns."""
        w = np.zeros(self._unknowns.count)
        w[self._indices.x] = (trajectory.x - self._state_centre) / self.state_ranges
        w[self._indices.u] = trajectory.u
        w[self._indices.stretch] = trajectory.stretch
        return w

    def _limits_of(self, rows: np.ndarray) -> np.ndarray:
        return self.limits[:, rows - 1]

    def _output(self, name: str) -> np.ndarray:
        """Return the indices in F of a named output: (n_s, K, 3, its size)."""
        return self._output_indices[..., self.functions.outputs[name]]

    def _formula_of(self, column: int) -> _AnswerFormula:
        answers = self.functions.form.columns
        answer = answers[column]
        if answer.kind == "integral":
            return self._integral_formula(sum(earlier.kind == "integral" for earlier in answers[:column]))
        outputs = self._output(answer_output(answer.name))
        if answer.kind == "peak":
            return _AnswerFormula(self._points.distinct(outputs), np.ones(1))
        return _AnswerFormula(self._points.at_time(outputs, answer.when), np.ones(1))

    def _integral_formula(self, entry: int) -> _AnswerFormula:
        """Return Simpson's rule for one entry of the running costs, plus that of the terminal ones."""
        outputs = []
        weights = []
        if "running" in self.functions.outputs:
            outputs.append(self._output("running")[..., entry].reshape(len(self.start.x), -1))
            weights.append((self._points.lengths * _SIMPSON).ravel())
        if "terminal" in self.functions.outputs:
            outputs.append(self._points.at_time(self._output("terminal"), "end")[..., entry])
            weights.append(np.ones(1))
        return _AnswerFormula(np.concatenate(outputs, 1)[:, None], np.concatenate(weights))

    def _add_objective(self) -> _Ceilings | None:
        """Write the members' mean objective into its row. Return the ceilings, if it is a peak."""
        if not self.formulation.with_objective:
            return None
        objective = self._specification.objective
        outputs, weights = self._formulas[objective]
        n_members, n_sums, _ = outputs.shape
        unit = self.units.unit[objective]
        share = 1 / n_members
        if n_sums == 1:
            self._rows.add_outputs(self._objective_row, outputs, self._specification.sign * share * weights / unit)
            return None

        # The lowest peak is the lowest ceiling, which is measured from the first peak.
        first_peak = np.nan_to_num(self.first_answers[:, objective, None])  # any origin serves if it has no value
        ceilings = self._unknowns.new((n_members, 1))
        under_ceiling = self._rows.new((n_members, n_sums), high=first_peak / unit)
        self._rows.add_unknowns(self._objective_row, ceilings, share)
        self._rows.add_unknowns(under_ceiling, ceilings, -1)
        self._rows.add_outputs(under_ceiling[..., None], outputs, weights / unit)
        return _Ceilings(ceilings, under_ceiling)

    def _smoothing_hessian(self) -> csr_array:
        """Return S, such that the smoothing costs wᵀ S w / 2: a weight times the sum of the controls' squared jumps."""
        u = self._indices.u
        jumps = RowsBuilder()
        rows = jumps.new((len(u) - 1, u.shape[1]))
        jumps.add_unknowns(rows, u[1:], 1)
        jumps.add_unknowns(rows, u[:-1], -1)
        differences = jumps.matrix_a(self._unknowns.count)
        total_variation = abs(np.diff(self.start.u, axis=0)).sum()
        weight = _SMOOTHING * self._precision / max(1, total_variation / _FEW_JUMPS)
        return csr_array(2 * weight * differences.T @ differences)

    def _add_defects(self) -> None:
        """Add the two equations of Hermite-Simpson for each member, interval and state."""
        x = self._points.state_indices
        for state_weights, rate_weights in (_HERMITE_DEFECT, _SIMPSON_DEFECT):
            defects = self._rows.new(x[:, :, :1].shape, low=0, high=0)
            self._rows.add_unknowns(defects, x, state_weights[:, None])
            scaled_rate_weights = (self._points.lengths * rate_weights)[..., None] / self.state_ranges
            self._rows.add_outputs(defects, self._output("rates"), scaled_rate_weights)

    def _add_initial_state(self) -> None:
        """Add x(t0) = x0, where x0 is a constant, or else an output of F that depends on the variables."""
        x = self._indices.x[:, 0]
        is_output = "start" in self.functions.outputs
        constant = np.zeros(x.shape) if is_output else self.functions.form.x0.numpy()[:, : x.shape[1]]
        scaled_constant = (constant - self._state_centre) / self.state_ranges
        rows = self._rows.new(x.shape, low=scaled_constant, high=scaled_constant)
        self._rows.add_unknowns(rows, x, 1)
        if is_output:
            x0 = self._output("start")[0, 0, 0].reshape(x.shape)  # the first point has those of all members
            self._rows.add_outputs(rows, x0, -1 / self.state_ranges)

    def _add_limits(self, offsets: np.ndarray) -> dict[tuple[int, int], np.ndarray]:
        """Add the user's constraints, and return their rows by member and column."""
        specification = self._specification
        rows = {}
        for column in specification.constrained:
            outputs, weights = self._formulas[column]
            unit = self.units.unit[column]
            limits = np.array([specification.low[column], specification.high[column]])
            for member, offset in enumerate(offsets[:, column]):
                rows[member, column] = self._add_elastic(
                    outputs[member],
                    weights / unit,
                    limits=(limits - offset) / unit,
                    accuracy=self.units.precision[column],
                    price=self.formulation.penalty,
                )
        return rows

    def _add_domain(self) -> dict[Edge, np.ndarray]:
        """Keep each input within its domain at every point, and return the rows by edge. Opposite edges share them."""
        input_indices = torch.from_numpy(self._points.distinct(self._output("inputs")))
        by_term = self.functions.g.stacked.split_inputs(input_indices)
        edges = edges_of(self.functions.form.terms)
        widened = self.formulation.widened
        rows = {}
        for lower, upper in zip(edges[::2], edges[1::2], strict=True):
            limits = [edge.limit / edge.width + edge.side * edge.allowance(widened) for edge in (lower, upper)]
            rows[lower] = self._add_elastic(
                by_term[lower.term][..., lower.input].reshape(-1, 1).numpy(),
                1 / lower.width,
                limits=np.array(limits),
                accuracy=EDGE_ACCURACY,
                price=DOMAIN_WEIGHT * self.formulation.penalty,
            )
            rows[upper] = rows[lower]
        return rows

    def _add_elastic(
        self, outputs: np.ndarray, weights: Any, *, limits: np.ndarray, accuracy: float, price: float
    ) -> np.ndarray:
        """Add a row for each weighted sum of `outputs` (n, terms), which may miss at a price. Return the rows."""
        rows = self._rows.new((len(outputs),), *limits)
        slacks = self._unknowns.new((2,), low=0)
        self._rows.add_outputs(rows[:, None], outputs, weights)
        self._rows.add_unknowns(rows[:, None], slacks, [1 / price, -1 / price])
        self._rows.add_unknowns(self._objective_row, slacks, 1)
        self._elastic.append(_ElasticRows(rows, slacks, accuracy, price))
        return rows
