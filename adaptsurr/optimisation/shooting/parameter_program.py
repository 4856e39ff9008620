"""The nonlinear program in a few parameters p, with elastic constraints.

Its rows are r = side · (value − limit) / unit, each for one column of a simulation and for each member. The first row
is the objective. The others are the limits on answers and the domain's edges, and are met where r ≤ 0. The program
minimises the merit function

    price₀ · mean(r₀) + Σᵢ priceᵢ · max(0, max(rᵢ)),

where the mean and the inner maximum are over the members.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from adaptsurr.optimisation.search.edges import EDGE_ACCURACY, Edge
from adaptsurr.optimisation.search.method import DOMAIN_WEIGHT, Formulation
from adaptsurr.optimisation.search.scales import Units
from adaptsurr.optimisation.shooting.simulation import Simulation, Simulator
from adaptsurr.optimisation.specification import Specification

_NO_VALUE = 1e6  # units that stand for a point which cannot be simulated, so that the line search turns back
_BOUND_STEP = 1e-2  # share of a parameter's range over which a bound's slope is taken. A shorter step sees its noise


class _Row(NamedTuple):
    column: int
    side: float
    limit: float
    unit: float
    accuracy: float
    price: float


class ParameterProgram:
    """The program on ĝ.

    Attributes:
        simulate: The source of all values.
        objective_unit: What one of the merit function is worth, in the objective's own unit.
        precision: The change in the merit function that starts to matter.
        prices: Each row's weight in the merit function: (n_rows,).
        has_corners: Whether any row is the largest of several values, as a peak is.
    """

    slsqp_tolerance = 1e-3  # share of the precision. SLSQP takes its ftol as absolute, so it must be scaled

    def __init__(
        self,
        specification: Specification,
        simulate: Simulator,
        first: Simulation,
        units: Units,
        formulation: Formulation,
    ) -> None:
        """`first` is the simulation at the start, from whose objective that row is measured."""
        self.simulate = simulate
        self._first = first
        self.objective_unit = units.unit[specification.objective]
        self.precision = units.precision[specification.objective]

        rows = [
            _objective_row(specification, first, units, formulation),
            *_limit_rows(specification, units, formulation),
            *_edge_rows(simulate.edges, specification.n_q, formulation),
        ]
        self._columns = np.array([row.column for row in rows])
        self._sides = np.array([row.side for row in rows])
        self._limits = np.array([row.limit for row in rows])
        self._units = np.array([row.unit for row in rows])
        self._accuracies = np.array([row.accuracy for row in rows])
        self.prices = np.array([row.price for row in rows])
        self.has_corners = bool(first.is_maximum[self._columns].any())

    @property
    def n_members(self) -> int:
        return len(self._first.values)

    @property
    def n_constraints(self) -> int:
        return len(self._columns) - 1

    def rows(self, p: np.ndarray) -> np.ndarray:
        """Return the rows' values: (n_s, n_rows)."""
        simulation = self.simulate(p)
        if simulation is None:
            return np.full((self.n_members, len(self._columns)), _NO_VALUE)
        return self._excess(simulation) / self._units

    def gradients(self, p: np.ndarray) -> np.ndarray:
        """Return the rows' gradients (n_s, n_rows, n_p). Where p cannot be simulated, the start's stand in."""
        simulation = self.simulate(p) or self._first
        return self._excess_gradients(simulation, p) / self._units[:, None]

    def misses(self, p: np.ndarray) -> np.ndarray:
        """Return what the worst member misses each constraint by, in its row's unit: (n_rows − 1,)."""
        return self.rows(p)[:, 1:].max(0).clip(min=0)

    def merit(self, p: np.ndarray) -> float:
        if self.simulate(p) is None:
            return np.inf
        return self.merit_with_slacks(p, self.misses(p))

    def merit_with_slacks(self, p: np.ndarray, slacks: np.ndarray) -> float:
        """Return the merit function with slacks in the place of the misses, which makes it smooth."""
        return self.prices @ np.append(self.rows(p)[:, 0].mean(), slacks)

    def slack_jacobian(self) -> np.ndarray:
        """Return which slack belongs to each constraint of each member. The members share each constraint's slack."""
        return np.tile(np.eye(self.n_constraints), (self.n_members, 1))

    def objective(self, p: np.ndarray) -> float:
        """Return the objective in its own unit, with the sign with which it is minimised."""
        return self.rows(p)[:, 0].mean() * self.objective_unit + self._sides[0] * self._limits[0]

    def total_violation(self, p: np.ndarray) -> float:
        """Return the sum of what the limits and the domain are missed by, each over its accuracy."""
        return self.misses(p) @ (self._units / self._accuracies)[1:]

    def violation_by_column(self, p: np.ndarray) -> np.ndarray:
        """Return what each column of a simulation misses its limits by, in its own unit."""
        violation = np.zeros(self._first.values.shape[1])
        np.maximum.at(violation, self._columns[1:], self.misses(p) * self._units[1:])
        return violation

    def _excess(self, simulation: Simulation) -> np.ndarray:
        """Return the rows in their columns' own units."""
        return self._sides * (simulation.values[:, self._columns] - self._limits)

    def _excess_gradients(self, simulation: Simulation, p: np.ndarray) -> np.ndarray:
        return self._sides[:, None] * simulation.gradients[:, self._columns]


class OptimisticProgram(ParameterProgram):
    """The program in which each row is lowered by its own bound. That allows a little more than any one g does."""

    slsqp_tolerance = 1e-2  # the bounds are rough, so a finer search would only follow their noise

    def _excess(self, simulation: Simulation) -> np.ndarray:
        return super()._excess(simulation) - simulation.bounds[:, self._columns]

    def _excess_gradients(self, simulation: Simulation, p: np.ndarray) -> np.ndarray:
        """Subtract the bounds' gradients, which are taken by one-sided differences within the box."""
        gradients = super()._excess_gradients(simulation, p)
        for j, direction in enumerate(np.eye(len(p))):
            step = _BOUND_STEP if p[j] + _BOUND_STEP <= 1 else -_BOUND_STEP
            beside = self.simulate(p + step * direction) or simulation
            gradients[..., j] -= (beside.bounds - simulation.bounds)[:, self._columns] / step
        return gradients


def _objective_row(specification: Specification, first: Simulation, units: Units, formulation: Formulation) -> _Row:
    column = specification.objective
    return _Row(
        column=column,
        side=specification.sign,
        limit=first.values[:, column].mean(),
        unit=units.unit[column],
        accuracy=units.accuracy[column],
        price=1.0 if formulation.with_objective else 0.0,
    )


def _limit_rows(specification: Specification, units: Units, formulation: Formulation) -> list[_Row]:
    return [
        _Row(
            column=column,
            side=side,
            limit=limits[column].item(),
            unit=units.unit[column],
            accuracy=units.accuracy[column],
            price=formulation.penalty,
        )
        for column in specification.constrained
        for side, limits in ((-1, specification.low), (1, specification.high))
        if limits[column].isfinite()
    ]


def _edge_rows(edges: tuple[Edge, ...], first_column: int, formulation: Formulation) -> list[_Row]:
    return [
        _Row(
            column=column,
            side=1,
            limit=edge.allowance(formulation.widened),
            unit=1,
            accuracy=EDGE_ACCURACY,
            price=DOMAIN_WEIGHT * formulation.penalty,
        )
        for column, edge in enumerate(edges, first_column)
    ]
