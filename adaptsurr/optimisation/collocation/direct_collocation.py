"""Direct collocation as a `Method` of the search."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, cast

import numpy as np
import torch

from adaptsurr.basics.extras import require
from adaptsurr.basics.tensors import TINY
from adaptsurr.errors import InputError
from adaptsurr.optimisation.collocation import grid, interior_point
from adaptsurr.optimisation.collocation.grid_control import GridControl, GridSolution
from adaptsurr.optimisation.collocation.grid_trajectory import FIRST_INTERVALS, GridTrajectory
from adaptsurr.optimisation.collocation.problem_functions import ProblemFunctions
from adaptsurr.optimisation.collocation.starting_states import with_integrated_states
from adaptsurr.optimisation.collocation.transcription import Transcription
from adaptsurr.optimisation.ode_family import OdeFamily
from adaptsurr.optimisation.search.method import Formulation, LocalSolution, OptimisticOptimum
from adaptsurr.optimisation.search.perturbation import Perturbation
from adaptsurr.optimisation.search.scales import Scales, trial_settings
from adaptsurr.optimisation.specification import Specification
from adaptsurr.refinement.error_bounds.paths import Path
from adaptsurr.statement.form import StandardForm
from adaptsurr.statement.problem import standard_form
from adaptsurr.tracing.batched import GeneratedCode

# The first barrier parameter, on the first grid. A small one is quick near an optimum. Far from one it moves a node at
# a time, so a warm solve gets few iterations, and is then resumed with a larger barrier.
_WARM_BARRIER = 1e-5
_RESUMED_BARRIER = 1e-3
_COLD_BARRIER = 1e-2
_WARM_ITERATIONS = 40
_COLD_ITERATIONS = 120

_RESCALING = 5.0  # a solve is repeated if its own result asks for scales that differ by this factor

_FEWEST_PASSES = 2  # of an optimistic solve, since the first has the tangents of the optimum on ĝ
_MOST_PASSES = 6  # each costs a solve, and on a rough ε they may never settle
_SETTLED = 0.03  # share of the accuracy under which another pass has gained nothing

# A control's perturbation varies like a sine, so that it is no multiple of a constant, but keeps its sign.
_WAVE_AMPLITUDE = 0.5
_WAVE_RADIANS = 7  # over the span: a little more than one period, so that it is not symmetric in time

# A control chatters if it zigzags at many nodes. A few zigzags are normal where a bang-bang control switches.
_ZIGZAG = 0.05  # share of a control's range, up and then down again between neighbouring nodes
_FEWEST_ZIGZAGS = 6
_INTERVALS_PER_ZIGZAG = 8  # on a fine grid, at least one in this many must zigzag


class DirectCollocation:
    """A `Method` for problems with controls. Its points are of the type `GridTrajectory`."""

    def __init__(self, specification: Specification, family: OdeFamily) -> None:
        self._specification = specification
        self._family = family
        self._form = standard_form(family.problem, lifted="free")
        _refuse_unsupported(specification, family, self._form)
        require("unopy", "optimize")
        self._guess = GridTrajectory.of_guess(family, self._form)
        self._models: Sequence[Any] = ()
        self._round_functions: ProblemFunctions | None = None  # on those models
        self._recordings: dict[str, GeneratedCode] = {}
        self._scales: Scales | None = None
        self._grid_control = GridControl(
            specification,
            n_members=len(self._form.x0),
            solve=self._solve_with_offsets,
            resolve_forcing=self._resolve_forcing,
        )

    def use_surrogates(self, models: Sequence[Any]) -> None:
        self._models = models
        self._round_functions = None
        # Made anew, to take in what `check_derivatives` has found since `__init__`.
        self._form = self._family.standard_form(self._family.problem, lifted="free")

    def starts(self) -> list[GridTrajectory]:
        others = self._constant_settings(self._guess)
        self._guess = self._integrated(self._resolve_forcing(self._guess))
        starts = [self._guess, *(self._integrated(other.on_grid(self._guess.grid)) for other in others)]

        # The states' scales alone are enough to evaluate the answers, which then give their own.
        states = [start.x for start in starts]
        zeros = np.zeros_like(self._grid_control.offsets)
        self._scales = Scales.of_runs(states, answers=[zeros])
        answers = [self._transcribe(start, Formulation(), offsets=zeros).first_answers for start in starts]
        self._scales = Scales.of_runs(states, answers)
        return starts

    def perturbed(self, point: GridTrajectory, perturbation: Perturbation) -> GridTrajectory:
        """Return a point beside this one. A control moves to one side at all times, by an amount that varies slowly."""
        variables = self._family.variables.values()
        # The last step is the final time's. If that is fixed, it has no range to move in.
        *steps, step_of_time = perturbation.steps(len(variables) + 1)
        progress = (point.grid - point.grid[0]) / np.ptp(point.grid)
        amplitudes = np.array([_WAVE_AMPLITUDE if variable.control else 0.0 for variable in variables])
        phases = np.arange(len(variables))
        waves = 1 + amplitudes * np.sin(_WAVE_RADIANS * progress[:, None] + phases)

        shortest, longest = point.stretch_range(self._family.final_time)
        stretch = point.stretch + step_of_time * min(longest - shortest, point.stretch)
        return point._replace(
            u=perturbation.within_bounds(point.u + waves * steps, 0, 1),
            stretch=float(perturbation.within_bounds(stretch, shortest, longest)),
        )

    def solve(self, start: GridTrajectory, formulation: Formulation, warm: bool) -> LocalSolution:
        return self._solve_with_offsets(start, formulation, warm, self._grid_control.offsets)

    def reconcile(self, best: LocalSolution, simulated: np.ndarray) -> LocalSolution | None:
        return self._grid_control.reconcile(cast(GridSolution, best), simulated)

    def discretisation_error(self, best: LocalSolution, simulated: np.ndarray) -> float:
        return self._grid_control.error(cast(GridSolution, best), simulated)

    def optimistic_optimum(self, best: LocalSolution, start: GridTrajectory) -> OptimisticOptimum | None:
        """Solve in passes. Each takes the tangents to ε where the last one ended, until that gains no more."""
        specification = self._specification
        offsets = cast(GridSolution, best).offsets
        program = self._transcribe(best.point, best.formulation, offsets, self._functions().optimistic())
        w = program.starting_point(start)
        if start is not best.point:  # the tangents there are far from where this pass ends, so its gain is no measure
            outcome = _optimistic_pass(program, w)
            if not outcome.failure:
                w = outcome.w

        gains = [0.0]  # before the first pass, and after each
        last_success = None
        for n_passes in range(1, _MOST_PASSES + 1):
            outcome = _optimistic_pass(program, w)
            if outcome.failure:
                break
            last_success = outcome
            w = outcome.w
            gains.append(best.objective - specification.signed_objective(program.answers(w)))
            is_settled = gains[-1] - gains[-2] <= _SETTLED * best.accuracy
            is_enough = is_settled or specification.is_far_beyond_tolerance(gains[-1], best.objective)
            if n_passes >= _FEWEST_PASSES and is_enough:
                break

        gain = max(gains)
        if last_success is None:
            return None
        # After a failed pass the gain is only a lower bound, which serves if it already rules out convergence.
        if outcome.failure and not specification.is_far_beyond_tolerance(gain, best.objective):
            return None
        # NaN is an answer that plays no part.
        violation = specification.violation(torch.tensor(program.answers(w) + offsets)).nan_to_num(0).amax(0)
        return OptimisticOptimum(gain, violation, self._paths(program, w, last_success.multipliers))

    def form_at(self, point: GridTrajectory) -> StandardForm:
        """Return the problem with its variables set to this point, and with hints for the integrator."""
        form = self._family.standard_form(point.as_problem(self._family))
        ranges = torch.tensor(self._known_scales().state_ranges(point.x))
        return replace(form, state_ranges=ranges, guess=point.as_integrator_guess())

    def note(self, point: GridTrajectory) -> str:
        names = [name for name, chatters in zip(self._family.variables, _chatters(point.u), strict=True) if chatters]
        if not names:
            return ""
        return (
            f"{' and '.join(names)} chatters between the nodes, as when g is not convex in a control. The answers "
            "are those of the control as it is. To calm it, make it a state and let the control be its rate."
        )

    def to_json(self, point: GridTrajectory) -> dict[str, Any]:
        return {"grid": point.grid.tolist(), "u": point.u.tolist(), "stretch": point.stretch}

    def from_json(self, stored: dict[str, Any]) -> GridTrajectory:
        on_stored_grid = self._guess.on_grid(np.array(stored["grid"]))
        return self._integrated(on_stored_grid._replace(u=np.array(stored["u"]), stretch=stored["stretch"]))

    def checkpoint(self, point: GridTrajectory) -> dict[str, Any]:
        return {
            "point": point.to_json(),
            "guess": self._guess.to_json(),
            "scales": self._known_scales().to_json(),
            "grid": self._grid_control.checkpoint(),
        }

    def restore(self, checkpoint: dict[str, Any]) -> GridTrajectory:
        self._guess = self._guess.with_json(checkpoint["guess"])
        self._scales = Scales.from_json(checkpoint["scales"])
        self._grid_control.restore(checkpoint["grid"])
        return self._guess.with_json(checkpoint["point"])

    def _known_scales(self) -> Scales:
        assert self._scales is not None, "`starts` or `restore` must come first"
        return self._scales

    def _functions(self) -> ProblemFunctions:
        if self._round_functions is None:
            used_columns = self._specification.used_columns
            self._round_functions = ProblemFunctions(
                self._form, self._family, used_columns, self._models, self._recordings
            )
        return self._round_functions

    def _integrated(self, start: GridTrajectory) -> GridTrajectory:
        return with_integrated_states(start, self._family, self._models)

    def _constant_settings(self, guess: GridTrajectory) -> list[GridTrajectory]:
        """Return the guess with each trial setting of the variables and of the final time. Its states are unchanged."""
        shortest, longest = guess.stretch_range(self._family.final_time)
        settings = []
        for *u, share_of_time in trial_settings(len(self._family.variables) + 1):
            stretch = shortest + share_of_time * (longest - shortest)
            settings.append(guess._replace(u=np.tile(u, (len(guess.grid), 1)), stretch=stretch))
        return settings

    def _resolve_forcing(self, trajectory: GridTrajectory) -> GridTrajectory:
        nodes = grid.resolving_forcing(trajectory.grid, partial(self._functions().of_time_alone, trajectory))
        return trajectory if len(nodes) == len(trajectory.grid) else trajectory.on_grid(nodes)

    def _transcribe(
        self,
        start: GridTrajectory,
        formulation: Formulation,
        offsets: np.ndarray,
        functions: ProblemFunctions | None = None,
    ) -> Transcription:
        """Return the program on the start's grid. Its functions are those on ĝ, unless others are given."""
        return Transcription(
            self._specification,
            self._family,
            functions or self._functions(),
            start,
            scales=self._known_scales(),
            formulation=formulation,
            offsets=offsets,
        )

    def _solve_with_offsets(
        self, start: GridTrajectory, formulation: Formulation, warm: bool, offsets: np.ndarray
    ) -> GridSolution:
        """Solve, and do so again if the scales that came from the start do not suit the result."""
        program = self._transcribe(start, formulation, offsets)
        found = self._solve_program(program, warm)
        if not found.failure and formulation.with_objective and not self._scales_suit(program, found):
            rescaled = self._solve_program(self._transcribe(found.point, formulation, offsets), warm=True)
            if not rescaled.failure:
                found = rescaled
        return replace(found, offsets=offsets)

    def _solve_program(self, program: Transcription, warm: bool) -> GridSolution:
        outcome = _descend(program, program.starting_point(), warm)
        if outcome.failure:
            return GridSolution(program.start, program.formulation, outcome.failure)
        objective = self._specification.objective
        answers = program.answers(outcome.w)
        remaining_gain = outcome.duality_gap + program.smoothing_cost(outcome.w)
        return GridSolution(
            program.trajectory_at(outcome.w),
            program.formulation,
            objective=self._specification.signed_objective(answers),
            accuracy=program.units.accuracy[objective],
            remaining_gain=remaining_gain * program.units.unit[objective],
            violation=program.violation(outcome.w),
            edges=program.binding_edges(outcome.multipliers),
            answers=answers,
            prices=program.prices(outcome.multipliers),
        )

    def _scales_suit(self, program: Transcription, found: GridSolution) -> bool:
        """Say whether the states moved about as far as expected, and the objective was found accurately enough."""
        scales = self._known_scales()
        growth_of_ranges = scales.state_ranges(found.point.x) / program.state_ranges
        needed_accuracy = scales.units(self._specification, found.answers).accuracy[self._specification.objective]
        return bool(growth_of_ranges.max() < _RESCALING and found.accuracy < _RESCALING * needed_accuracy)

    def _paths(self, program: Transcription, w: np.ndarray, multipliers: np.ndarray) -> list[Path]:
        """Return each term's inputs at the points, weighed by the Lagrangian's sensitivity to its outputs.

        Since g = ĝ + s · ε, that sensitivity is the derivative by s, over ε.
        """
        g = program.functions.g
        program.linearise_epsilon(w)
        by_shifts = g.stacked.split_outputs(torch.tensor(program.lagrangian_by_shifts(w, multipliers)))
        inputs = g.stacked.split_inputs(program.inputs(w))
        dt = torch.tensor(program.quadrature_weights())
        paths = []
        for k, model in enumerate(self._models):
            n_sites = inputs[k].shape[1]
            z = _site_after_site(inputs[k])
            # Where ε is zero, so is the derivative by s, and the floor turns 0 / 0 into 0.
            weights = _site_after_site(by_shifts[k]).abs() / g.epsilon(k, z).clamp(min=TINY)
            prediction = model.predict(z).detach()
            paths.append(Path(z, prediction, epsilon=model.error_bound(z), weights=weights, measure=dt.repeat(n_sites)))
        return paths


def _refuse_unsupported(specification: Specification, family: OdeFamily, form: StandardForm) -> None:
    """Raise InputError for a problem that collocation cannot optimise."""
    if form.events:
        raise InputError(
            "Controls cannot yet be optimised in a problem with events. Use final_time= with a constraint in place "
            "of a terminal event, or make the control a few parameters."
        )
    if standard_form(family.problem).large:
        raise InputError("Controls cannot yet be optimised with over 40 states. Make the control a few parameters.")
    for i, column in enumerate(form.columns):
        is_maximised = i == specification.objective and specification.sign < 0
        if column.kind == "peak" and (is_maximised or specification.low[i].isfinite()):
            raise InputError(f"With controls, the peak {column.name} can only be minimised or limited from above.")


def _descend(program: Transcription, w: np.ndarray, warm: bool) -> interior_point.Outcome:
    """Solve from w, with a barrier that suits how near an optimum that is."""
    # Each node's share of the objective falls as the grid is refined, and the barrier on it must fall too.
    share = FIRST_INTERVALS / program.start.n_intervals
    if not warm:
        return interior_point.solve(program, w, _COLD_BARRIER * share, _COLD_ITERATIONS)
    outcome = interior_point.solve(program, w, _WARM_BARRIER * share, _WARM_ITERATIONS)
    if not outcome.failure or not np.isfinite(outcome.w).all():  # the latter leaves nothing to resume from
        return outcome
    return interior_point.solve(program, outcome.w, _RESUMED_BARRIER * share, _COLD_ITERATIONS)


def _optimistic_pass(program: Transcription, w: np.ndarray) -> interior_point.Outcome:
    program.linearise_epsilon(w)
    return _descend(program, w, warm=True)


def _site_after_site(by_point: torch.Tensor) -> torch.Tensor:
    """Turn (P, sites, n) into (sites · P, n)."""
    return by_point.transpose(0, 1).flatten(0, 1)


def _chatters(u: np.ndarray) -> np.ndarray:
    """Return which variables (n_u,) chatter, from their values (K + 1, n_u) at the nodes."""
    rises = np.diff(u, axis=0)
    into_node = rises[:-1]
    turns_sharply = rises[1:] * into_node < -(_ZIGZAG**2)
    # The roll wraps round, so the count may be one too high, which is little beside `_FEWEST_ZIGZAGS`.
    turned_at_previous_node = np.roll(into_node, 1, 0) * into_node < 0
    n_zigzags = (turns_sharply & turned_at_previous_node).sum(0)
    return n_zigzags >= max(_FEWEST_ZIGZAGS, len(rises) // _INTERVALS_PER_ZIGZAG)
