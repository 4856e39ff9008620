"""Optimising parameters alone. Each trial is a whole solve, so events, stiffness and many states all work."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from adaptsurr.optimisation.aim import Aim
from adaptsurr.optimisation.edges import ACCURACY, Edge, edges_of
from adaptsurr.optimisation.method import Candidate, Formulation, Optimistic
from adaptsurr.optimisation.parameter_program import Descent, ParameterProgram
from adaptsurr.optimisation.perturbation import Perturbation
from adaptsurr.optimisation.scales import Scales, Units, trial_settings
from adaptsurr.optimisation.simulations import Box, Simulation, Simulator
from adaptsurr.statement.form import StandardForm
from adaptsurr.statement.problem import standard_form
from adaptsurr.systems.ode_assessment import term_sensitivities

_SURVEY_TOLERANCE = 1e-3  # for the integrator, in the runs that only set the scales
_TOLERANCE = 1e-2  # share of the finest precision that an answer needs
_LOOSEST = 1e-5  # any looser, and the integrator's error is noise that stops the line search
_RESCALING = 5.0  # a solve is repeated if its own result asks for an accuracy this many times finer
_TOUCHING = 10 * ACCURACY  # share of the domain's width within which a path is at an edge


class Shooting:
    """A `Method`, whose points are those of a `Box`."""

    def __init__(self, aim: Aim) -> None:
        self.aim, self._box = aim, Box(aim)
        form = standard_form(aim.problem)
        self._n_x, self._edges = form.x0.shape[1], edges_of(form)
        self._watched: list[Edge] = []  # each costs as much as an answer, so only those that an optimum has passed
        self._models: Sequence[Any] = ()
        self._scales: Scales | None = None
        self._state_ranges: np.ndarray | None = None
        self._simulator: Simulator | None = None
        self._found: dict[Formulation, list[Descent]] = {}  # with that simulator
        self._tolerance = _LOOSEST

    def use(self, models: Sequence[Any]) -> None:
        self._models, self._simulator = models, None

    def starts(self) -> list[np.ndarray]:
        starts = [self._box.guess, *trial_settings(len(self._box.guess))]
        survey = Simulator(self.aim, self._models, (), _SURVEY_TOLERANCE, None)
        runs = [run for run in map(survey, starts) if run is not None]
        if runs:
            paths = [self._states(run) for run in runs]
            self._scales = Scales.of(paths, [run.values for run in runs])
            self._state_ranges = self._state_ranges if self._simulator else self._scales.state_ranges(paths[0])
        return starts

    def perturbed(self, point: np.ndarray, perturbation: Perturbation) -> np.ndarray:
        return perturbation.within(point + perturbation.steps(len(point)), 0, 1)

    def solve(self, start: np.ndarray, formulation: Formulation, warm: bool) -> Candidate:
        """It solves again if the result passes an edge that was not watched, or needs a finer accuracy."""
        while True:
            if (first := self._simulate(start)) is None:
                return Candidate(start, formulation, f"at its start, {self._simulate.refusal}")
            units = self._units(first)
            self._resolve(units)
            first = self._simulate(start) or first
            program = ParameterProgram(self.aim, self._simulate, first, units, formulation, optimistic=False)
            known = self._found.setdefault(formulation, [])
            p, residual, failure = descent = program.minimise(start, known)
            if failure or (last := self._simulate(p)) is None:
                return Candidate(p, formulation, failure or self._simulate.refusal)

            excess = self._beyond_edges(last)
            passed = [edge for edge in self._edges if excess[edge] > ACCURACY / 100 and edge not in self._watched]
            accuracy, needed = units.accuracy[self.aim.objective], self._units(last).accuracy[self.aim.objective]
            self._state_ranges = self._scales.state_ranges(self._states(last)) if self._scales else None
            if passed:
                self._watched += passed
                self._simulator = None
            elif accuracy < _RESCALING * needed:
                known.append(descent)
                touched = tuple(edge for edge in self._watched if excess[edge] > -_TOUCHING)
                objective, violation = program.objective(p), program.violation(p)
                return Candidate(p, formulation, "", objective, accuracy, residual, violation, touched)
            start = p

    def reconcile(self, best: Candidate, integrated: np.ndarray) -> Candidate | None:
        """Its own answers are the adaptive integrator's."""
        return None

    def discretisation_error(self, best: Candidate, integrated: np.ndarray) -> float:
        return abs(self.aim.signed_objective(integrated) - best.objective)

    def optimistic(self, best: Candidate, start: np.ndarray) -> Optimistic | None:
        if (first := self._simulate(best.point)) is None or self._simulate(start) is None:
            return None
        aim, units = self.aim, self._units(first)
        program = ParameterProgram(aim, self._simulate, first, units, best.formulation, optimistic=True)
        p, residual, failure = program.minimise(start)
        gain = best.objective - program.objective(p)
        if (last := self._simulate(p)) is None or (failure and not aim.is_plainly_open(gain, best.objective)):
            return None
        columns = [aim.objective, *aim.constrained]
        weights_dt = last.solution.adjoint.weights_dt[..., columns] / torch.tensor(units.unit[columns])
        paths = [term.path(term.absolute_weights.sum(-1)) for term in term_sensitivities(last.solution, weights_dt)]
        violation = torch.tensor(program.violations(p)[: len(aim.low)])
        return Optimistic(max(gain + (0 if failure else residual), 0), violation, paths)

    def form_at(self, point: np.ndarray) -> StandardForm:
        ranges = None if self._state_ranges is None else torch.tensor(self._state_ranges)
        form = self.aim.standard_form(self._box.problem(point))
        guess = self._simulator.guess_for(point, form) if self._simulator else None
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
            "watched": [self._edges.index(edge) for edge in self._watched],
            "scales": None if self._scales is None else self._scales.to_json(),
            "state_ranges": None if self._state_ranges is None else self._state_ranges.tolist(),
            "tolerance": self._tolerance,
        }

    def restore(self, checkpoint: dict[str, Any]) -> np.ndarray:
        self._watched = [self._edges[i] for i in checkpoint["watched"]]
        self._scales = None if checkpoint["scales"] is None else Scales.from_json(checkpoint["scales"])
        self._state_ranges = None if checkpoint["state_ranges"] is None else np.array(checkpoint["state_ranges"])
        self._tolerance = checkpoint["tolerance"]
        return np.array(checkpoint["point"])

    @property
    def _simulate(self) -> Simulator:
        if self._simulator is None:
            self._found = {}
            self._simulator = Simulator(self.aim, self._models, self._watched, self._tolerance, self._state_ranges)
        return self._simulator

    def _states(self, run: Simulation) -> np.ndarray:
        return run.solution.x[..., : self._n_x].numpy()

    def _units(self, run: Simulation) -> Units:
        answers = run.values[:, : len(self.aim.low)]
        return (self._scales or Scales.of([self._states(run)], [answers])).units(self.aim, answers)

    def _resolve(self, units: Units) -> None:
        """Tighten the integrator's tolerance, if the answers that play a part need that."""
        precision = (units.accuracy / units.unit)[[self.aim.objective, *self.aim.constrained]].min()
        if _RESCALING * _TOLERANCE * precision < self._tolerance:
            self._tolerance, self._simulator = _TOLERANCE * precision, None

    def _beyond_edges(self, run: Simulation) -> dict[Edge, float]:
        """The furthest that the path goes beyond each, as a share of the domain's width. It is negative inside."""
        system = run.solution.system
        t = run.solution.mesh.node_times
        z = system.inputs(t, run.solution.x)
        inputs = system.surrogates.split_inputs(z)
        return {
            edge: (edge.side * (inputs[edge.term][..., edge.input] - edge.limit)).max().item() / edge.width
            for edge in self._edges
        }
