"""Optimising an ODE's parameters by single shooting.

Each trial is a whole solve, so events, stiffness and many states all work.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from adaptsurr.optimisation.ode_family import OdeFamily
from adaptsurr.optimisation.search.edges import edges_of
from adaptsurr.optimisation.search.scales import Scales, Units, trial_settings
from adaptsurr.optimisation.shooting.ode_simulator import OdeParameters, OdeSimulation, OdeSimulator
from adaptsurr.optimisation.shooting.shooting_method import RESCALING, ShootingMethod
from adaptsurr.optimisation.specification import Specification
from adaptsurr.statement.form import StandardForm
from adaptsurr.statement.problem import standard_form

# The integrator's tolerance.
_TRIAL_RUN_TOLERANCE = 1e-3  # in the runs that only set the scales, which need a digit or two
_LOOSEST_TOLERANCE = 1e-5  # any looser, and the integrator's error is noise that stops the line search
_TOLERANCE_SHARE = 1e-2  # of the finest precision that an answer needs, so that its noise lies well below that


class SingleShooting(ShootingMethod[OdeSimulator, OdeSimulation]):
    """The shooting method for an ODE. It also chooses the integrator's tolerance and the states' ranges."""

    def __init__(self, specification: Specification, family: OdeFamily) -> None:
        form = standard_form(family.problem)
        super().__init__(specification, edges_of(form.terms))
        self._family = family
        self._parameters = OdeParameters(family)
        self._n_x = form.x0.shape[1]
        self._state_ranges: np.ndarray | None = None
        self._tolerance = _LOOSEST_TOLERANCE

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
            self._scales = self._scales_of(runs)
            if self._simulator is None:  # one that is in use keeps the ranges that it was made with
                self._state_ranges = self._scales.state_ranges(self._states(runs[0]))
        return starts

    def form_at(self, point: np.ndarray) -> StandardForm:
        """Return the problem with its variables set to this point, and with hints for the integrator."""
        form = self._family.standard_form(self._parameters.problem_at(point))
        ranges = None if self._state_ranges is None else torch.tensor(self._state_ranges)
        guess = None if self._simulator is None else self._simulator.guess_for(point, form)
        return replace(form, state_ranges=ranges, guess=guess)

    def checkpoint(self, point: np.ndarray) -> dict[str, Any]:
        return super().checkpoint(point) | {
            "state_ranges": None if self._state_ranges is None else self._state_ranges.tolist(),
            "tolerance": self._tolerance,
        }

    def restore(self, checkpoint: dict[str, Any]) -> np.ndarray:
        self._state_ranges = None if checkpoint["state_ranges"] is None else np.array(checkpoint["state_ranges"])
        self._tolerance = checkpoint["tolerance"]
        return super().restore(checkpoint)

    def _new_simulator(self) -> OdeSimulator:
        return OdeSimulator(
            self._parameters,
            self._models,
            needed_columns=self._specification.used_columns,
            tolerance=self._tolerance,
            edges=self._enforced_edges,
            state_ranges=self._state_ranges,
        )

    def _scales_of(self, runs: Sequence[OdeSimulation]) -> Scales:
        return Scales.of_runs([self._states(run) for run in runs], [self._answers(run) for run in runs])

    def _prepare(self, first: OdeSimulation, units: Units) -> None:
        """Tighten the integrator's tolerance, if the objective or a constraint needs that."""
        finest_precision = units.precision[self._specification.used_columns].min()
        if RESCALING * _TOLERANCE_SHARE * finest_precision < self._tolerance:
            self._tolerance = _TOLERANCE_SHARE * finest_precision
            self._simulator = None

    def _arrive_at(self, last: OdeSimulation) -> None:
        self._state_ranges = self._scales.state_ranges(self._states(last)) if self._scales else None

    def _states(self, run: OdeSimulation) -> np.ndarray:
        """Return the states (n_s, m, n_x) along a run, without the parameters that were appended to them."""
        return run.solution.x[..., : self._n_x].numpy()
