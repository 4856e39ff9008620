"""Optimising an ODE's parameters by single shooting.

Each trial is a whole solve, so events, stiffness and many states all work. An edge of g's domain becomes a path
constraint, but each costs as much as an answer. So only those that an optimum has passed are enforced.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from adaptsurr.optimisation.ode_family import OdeFamily
from adaptsurr.optimisation.search.edges import EDGE_ACCURACY, Edge, edges_of
from adaptsurr.optimisation.search.method import Formulation, LocalSolution, OptimisticOptimum
from adaptsurr.optimisation.search.perturbation import Perturbation
from adaptsurr.optimisation.search.scales import Scales, Units, trial_settings
from adaptsurr.optimisation.shooting.descent import Descent, minimise
from adaptsurr.optimisation.shooting.ode_simulator import OdeParameters, OdeSimulation, OdeSimulator
from adaptsurr.optimisation.shooting.parameter_program import OptimisticProgram, ParameterProgram
from adaptsurr.optimisation.specification import Specification
from adaptsurr.statement.form import StandardForm
from adaptsurr.statement.problem import standard_form

# The integrator's tolerance.
_TRIAL_RUN_TOLERANCE = 1e-3  # in the runs that only set the scales, which need a digit or two
_LOOSEST_TOLERANCE = 1e-5  # any looser, and the integrator's error is noise that stops the line search
_TOLERANCE_SHARE = 1e-2  # of the finest precision that an answer needs, so that its noise lies well below that

_RESCALING = 5.0  # an accuracy or a tolerance is renewed, at the cost of a solve, once it is this many times too coarse

# Shares of the domain's width.
_PASSED = EDGE_ACCURACY / 100  # beyond an edge, from which it is enforced: well before the path counts as outside
_TOUCHING = 10 * EDGE_ACCURACY  # inside an edge, within which the path is at it


class SingleShooting:
    """A `Method`, whose points p hold each parameter as a share of the way between its bounds."""

    def __init__(self, specification: Specification, family: OdeFamily) -> None:
        self._specification = specification
        self._family = family
        self._parameters = OdeParameters(family)
        form = standard_form(family.problem)
        self._n_x = form.x0.shape[1]
        self._edges = edges_of(form.terms)
        self._enforced_edges: list[Edge] = []
        self._models: Sequence[Any] = ()
        self._scales: Scales | None = None
        self._state_ranges: np.ndarray | None = None
        self._tolerance = _LOOSEST_TOLERANCE
        self._simulator: OdeSimulator | None = None  # None after any change that makes its simulations obsolete
        self._known_optima: dict[Formulation, list[Descent]] = {}  # that were found with that simulator

    def use_surrogates(self, models: Sequence[Any]) -> None:
        self._models = models
        self._simulator = None

    def starts(self) -> list[np.ndarray]:
        guess = self._parameters.box.guess
        starts = [guess, *trial_settings(len(guess))]
        simulate = OdeSimulator(
            self._parameters,
            self._models,
            needed_columns=self._specification.used_columns,
            tolerance=_TRIAL_RUN_TOLERANCE,
        )
        runs = [run for run in map(simulate, starts) if run is not None]
        if runs:
            states = [self._states(run) for run in runs]
            self._scales = Scales.of_runs(states, [run.values for run in runs])
            if self._simulator is None:  # one that is in use keeps the ranges that it was made with
                self._state_ranges = self._scales.state_ranges(states[0])
        return starts

    def perturbed(self, point: np.ndarray, perturbation: Perturbation) -> np.ndarray:
        return perturbation.within_bounds(point + perturbation.steps(len(point)), 0, 1)

    def solve(self, start: np.ndarray, formulation: Formulation, warm: bool) -> LocalSolution:
        """Descend, and do so again if the result passes an edge that was not enforced, or needs a finer accuracy."""
        objective = self._specification.objective
        while True:
            first = self._simulate(start)
            if first is None:
                return LocalSolution(start, formulation, f"at its start, {self._current_simulator().last_failure}")
            units = self._units(first)
            self._tighten_tolerance(units)
            # Again, since a tighter tolerance makes a new simulator. Otherwise this is the remembered run.
            first = self._simulate(start) or first

            simulate = self._current_simulator()
            program = ParameterProgram(self._specification, simulate, first, units, formulation)
            known_optima = self._known_optima.setdefault(formulation, [])
            descent = minimise(program, start, known_optima)
            last = None if descent.failure else simulate(descent.p)
            if last is None:
                return LocalSolution(descent.p, formulation, descent.failure or simulate.last_failure)

            self._state_ranges = self._scales.state_ranges(self._states(last)) if self._scales else None
            beyond = last.beyond_edges(self._edges)
            has_new_edges = self._enforce_passed_edges(beyond)
            is_accurate = units.accuracy[objective] < _RESCALING * self._units(last).accuracy[objective]
            if is_accurate and not has_new_edges:
                known_optima.append(descent)
                return LocalSolution(
                    descent.p,
                    formulation,
                    objective=program.objective(descent.p),
                    accuracy=units.accuracy[objective],
                    remaining_gain=descent.remaining_gain,
                    violation=program.total_violation(descent.p),
                    edges=tuple(edge for edge in self._enforced_edges if beyond[edge] > -_TOUCHING),
                )
            start = descent.p

    def reconcile(self, best: LocalSolution, simulated: np.ndarray) -> LocalSolution | None:
        """Return None, since this method's answers are the adaptive integrator's already."""
        return None

    def discretisation_error(self, best: LocalSolution, simulated: np.ndarray) -> float:
        """Return how far the search's own integration, which has its own tolerance, is from the model's."""
        return abs(self._specification.signed_objective(simulated) - best.objective)

    def optimistic_optimum(self, best: LocalSolution, start: np.ndarray) -> OptimisticOptimum | None:
        specification = self._specification
        simulate = self._current_simulator()
        at_best = simulate(best.point)
        if at_best is None or simulate(start) is None:
            return None
        units = self._units(at_best)
        program = OptimisticProgram(specification, simulate, at_best, units, best.formulation)
        descent = minimise(program, start)
        gain = best.objective - program.objective(descent.p)

        last = simulate(descent.p)
        if last is None:
            return None
        # A failed descent still counts if what it has gained already rules out convergence.
        if not descent.failure:
            gain += descent.remaining_gain
        elif not specification.is_far_beyond_tolerance(gain, best.objective):
            return None
        columns = specification.used_columns
        return OptimisticOptimum(
            gain=max(gain, 0),
            violation=torch.tensor(program.violation_by_column(descent.p)[: specification.n_q]),
            paths=last.paths(columns, units.unit[columns]),
        )

    def form_at(self, point: np.ndarray) -> StandardForm:
        """Return the problem with its variables set to this point, and with hints for the integrator."""
        form = self._family.standard_form(self._parameters.problem_at(point))
        ranges = None if self._state_ranges is None else torch.tensor(self._state_ranges)
        guess = None if self._simulator is None else self._simulator.guess_for(point, form)
        return replace(form, state_ranges=ranges, guess=guess)

    def note(self, point: np.ndarray) -> str:
        return ""

    def to_json(self, point: np.ndarray) -> dict[str, Any]:
        return {"p": point.tolist()}

    def from_json(self, stored: dict[str, Any]) -> np.ndarray:
        return np.array(stored["p"])

    def checkpoint(self, point: np.ndarray) -> dict[str, Any]:
        return {
            "point": point.tolist(),
            "watched": [self._edges.index(edge) for edge in self._enforced_edges],  # a key of the stores' format
            "scales": None if self._scales is None else self._scales.to_json(),
            "state_ranges": None if self._state_ranges is None else self._state_ranges.tolist(),
            "tolerance": self._tolerance,
        }

    def restore(self, checkpoint: dict[str, Any]) -> np.ndarray:
        self._enforced_edges = [self._edges[i] for i in checkpoint["watched"]]
        self._scales = None if checkpoint["scales"] is None else Scales.from_json(checkpoint["scales"])
        self._state_ranges = None if checkpoint["state_ranges"] is None else np.array(checkpoint["state_ranges"])
        self._tolerance = checkpoint["tolerance"]
        return np.array(checkpoint["point"])

    def _current_simulator(self) -> OdeSimulator:
        if self._simulator is None:
            self._known_optima = {}
            self._simulator = OdeSimulator(
                self._parameters,
                self._models,
                needed_columns=self._specification.used_columns,
                tolerance=self._tolerance,
                edges=self._enforced_edges,
                state_ranges=self._state_ranges,
            )
        return self._simulator

    def _simulate(self, p: np.ndarray) -> OdeSimulation | None:
        return self._current_simulator()(p)

    def _states(self, run: OdeSimulation) -> np.ndarray:
        """Return the states (n_s, m, n_x) along a run, without the parameters that were appended to them."""
        return run.solution.x[..., : self._n_x].numpy()

    def _units(self, run: OdeSimulation) -> Units:
        """Return the units for a solve that starts at this run. If no trial run succeeded, it gives the scales too."""
        answers = run.values[:, : self._specification.n_q]
        scales = self._scales or Scales.of_runs([self._states(run)], [answers])
        return scales.units(self._specification, answers)

    def _tighten_tolerance(self, units: Units) -> None:
        """Tighten the integrator's tolerance, if the objective or a constraint needs that."""
        finest_precision = units.precision[self._specification.used_columns].min()
        if _RESCALING * _TOLERANCE_SHARE * finest_precision < self._tolerance:
            self._tolerance = _TOLERANCE_SHARE * finest_precision
            self._simulator = None

    def _enforce_passed_edges(self, beyond: dict[Edge, float]) -> bool:
        """From now on, enforce each edge that a path has gone `beyond`. Say whether any of them is new."""
        passed = [edge for edge in self._edges if beyond[edge] > _PASSED and edge not in self._enforced_edges]
        if passed:
            self._enforced_edges += passed
            self._simulator = None
        return bool(passed)
