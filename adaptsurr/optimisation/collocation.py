"""Optimising controls, by collocation. `transcription` has the program, and `grid_control` chooses its grid."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, cast

import numpy as np
import torch

from adaptsurr.basics.extras import require
from adaptsurr.errors import InputError, SolveFailed
from adaptsurr.ode.forward import solve
from adaptsurr.ode.multiple_shooting import solve_from
from adaptsurr.ode.system import OdeSystem
from adaptsurr.optimisation import grid, nlp
from adaptsurr.optimisation.aim import Aim
from adaptsurr.optimisation.grid_control import Collocated, GridControl
from adaptsurr.optimisation.method import Candidate, Formulation, Optimistic
from adaptsurr.optimisation.perturbation import Perturbation
from adaptsurr.optimisation.pointwise import Pointwise
from adaptsurr.optimisation.scales import Scales, trial_settings, unknown_ranges
from adaptsurr.optimisation.schedule import FIRST_INTERVALS, Schedule
from adaptsurr.optimisation.transcription import Transcription
from adaptsurr.refinement.error_bounds.paths import Path
from adaptsurr.sensitivity.solution import solver_accuracy
from adaptsurr.statement.form import StandardForm
from adaptsurr.statement.problem import standard_form
from adaptsurr.tracing.batched import WrittenOut

_WARM_BARRIER, _RESUMED_BARRIER, _COLD_BARRIER = 1e-5, 1e-3, 1e-2  # the first one, on the first grid
_WARM_ITERATIONS, _COLD_ITERATIONS = 40, 120
_RESCALING = 5.0  # a solve is repeated if its own result asks for scales that differ by this factor

_OPTIMISTIC_PASSES = 6
_SETTLED = 0.03  # share of the accuracy under which another pass has gained nothing

_START_TOLERANCE, _START_WORK = 1e-3, 20_000  # for the integrator, whose states are only a start
_FAR_OUTSIDE = 0.1  # share of the domain's width beyond which a start's states are not believed
_ZIGZAG = 0.05  # share of a control's range, up and then down again between neighbouring nodes


class Collocation:
    """A `Method`, whose points are `Schedule`s."""

    def __init__(self, aim: Aim) -> None:
        self.aim = aim
        self._form = standard_form(aim.problem, lifted="free")
        self._refuse_what_it_cannot_do()
        self._guess = Schedule.guessed(aim, self._form)
        self._models: Sequence[Any] = ()
        self._pointwise: Pointwise | None = None  # on those models
        self._written_out: dict[str, WrittenOut] = {}
        self._scales: Scales | None = None
        self._no_offsets = np.zeros((len(self._form.x0), len(aim.low)))
        self._grid = GridControl(aim, self._solve_shifted, self._resolving_the_forcing, self._no_offsets)

    def use(self, models: Sequence[Any]) -> None:
        self._models = models
        self._pointwise = None
        self._form = self.aim.standard_form(self.aim.problem, lifted="free")

    def starts(self) -> list[Schedule]:
        guess = self._guess
        shortest, longest = guess.stretch_range(self.aim.final_time)
        others = [
            guess._replace(u=np.tile(u, (len(guess.grid), 1)), stretch=shortest + share * (longest - shortest))
            for *u, share in trial_settings(len(self.aim.variables) + 1)
        ]
        guess = self._guess = self._integrated(self._resolving_the_forcing(guess))
        starts = [guess, *(self._integrated(other.on(guess.grid)) for other in others)]
        paths = [start.x for start in starts]
        self._scales = Scales.of(paths, [self._no_offsets])  # enough to evaluate the answers with
        answers = [self._program(start, Formulation(), self._no_offsets).first_answers for start in starts]
        self._scales = Scales.of(paths, answers)
        return starts

    def perturbed(self, point: Schedule, perturbation: Perturbation) -> Schedule:
        """A control moves to one side at all times, by an amount that varies slowly."""
        *steps, in_time = perturbation.steps(len(self.aim.variables) + 1)
        progress = (point.grid - point.grid[0]) / np.ptp(point.grid)
        controls = np.array([variable.control for variable in self.aim.variables.values()])
        waves = 1 + 0.5 * controls * np.sin(7 * progress[:, None] + np.arange(len(controls)))
        shortest, longest = point.stretch_range(self.aim.final_time)
        stretch = point.stretch + in_time * min(longest - shortest, point.stretch)
        return point._replace(
            u=perturbation.within(point.u + waves * steps, 0, 1),
            stretch=float(perturbation.within(stretch, shortest, longest)),
        )

    def solve(self, start: Schedule, formulation: Formulation, warm: bool) -> Candidate:
        return self._solve_shifted(start, formulation, warm, self._grid.offsets)

    def reconcile(self, best: Candidate, integrated: np.ndarray) -> Candidate | None:
        return self._grid.reconcile(cast(Collocated, best), integrated)

    def discretisation_error(self, best: Candidate, integrated: np.ndarray) -> float:
        return self._grid.error(cast(Collocated, best), integrated)

    def optimistic(self, best: Candidate, start: Schedule) -> Optimistic | None:
        """Each pass takes the tangents to ε where the last one ended, until that gains no more."""
        offsets = cast(Collocated, best).offsets
        program = self._program(best.point, best.formulation, offsets, optimistic=True)
        w, gains = program.start(start), [0.0]
        if start is not best.point:  # the tangents there are far from where this pass ends, so its gain is no measure
            program.linearise_epsilon(w)
            solved = _descend(program, w, warm=True)
            w = w if solved.failure else solved.w
        for _ in range(_OPTIMISTIC_PASSES):
            program.linearise_epsilon(w)
            solved = _descend(program, w, warm=True)
            if solved.failure:
                break
            w, multipliers = solved.w, solved.multipliers
            gains.append(best.objective - self.aim.signed_objective(program.answers(w)))
            settled = gains[-1] - gains[-2] <= _SETTLED * best.accuracy
            if len(gains) > 2 and (settled or self.aim.is_plainly_open(gains[-1], best.objective)):
                break
        if len(gains) == 1 or (solved.failure and not self.aim.is_plainly_open(max(gains), best.objective)):
            return None
        violation = self.aim.violation(torch.tensor(program.answers(w) + offsets)).nan_to_num(0).amax(0)
        return Optimistic(max(gains), violation, self._paths(program, w, multipliers))

    def form_at(self, point: Schedule) -> StandardForm:
        assert self._scales is not None
        ranges = torch.tensor(self._scales.state_ranges(point.x))
        return replace(self.aim.standard_form(point.problem(self.aim)), state_ranges=ranges, guess=point.as_guess())

    def note(self, point: Schedule) -> str:
        rises = np.diff(point.u, axis=0)
        zigzags = (rises[1:] * rises[:-1] < -(_ZIGZAG**2)) & (np.roll(rises[:-1], 1, 0) * rises[:-1] < 0)
        chatters = zigzags.sum(0) >= max(6, len(rises) // 8)
        names = [name for name, does in zip(self.aim.variables, chatters, strict=True) if does]
        if not names:
            return ""
        return (
            f"{' and '.join(names)} chatters between the nodes, as when g is not convex in a control. The answers "
            "are those of the control as it is. To calm it, make it a state and let the control be its rate."
        )

    def to_json(self, point: Schedule) -> dict[str, Any]:
        return {"grid": point.grid.tolist(), "u": point.u.tolist(), "stretch": point.stretch}

    def from_json(self, stored: dict[str, Any]) -> Schedule:
        schedule = self._guess.on(np.array(stored["grid"]))
        return self._integrated(schedule._replace(u=np.array(stored["u"]), stretch=stored["stretch"]))

    def checkpoint(self, point: Schedule) -> dict[str, Any]:
        assert self._scales is not None
        return {
            "point": point.to_json(),
            "guess": self._guess.to_json(),
            "scales": self._scales.to_json(),
            "grid": self._grid.checkpoint(),
        }

    def restore(self, checkpoint: dict[str, Any]) -> Schedule:
        self._guess = self._guess.with_json(checkpoint["guess"])
        self._scales = Scales.from_json(checkpoint["scales"])
        self._grid.restore(checkpoint["grid"])
        return self._guess.with_json(checkpoint["point"])

    def _functions(self, optimistic: bool = False) -> Pointwise:
        if self._pointwise is None:
            self._pointwise = Pointwise(self._form, self.aim, self._models, self._written_out)
        return self._pointwise.optimistic() if optimistic else self._pointwise

    def _program(
        self, start: Schedule, formulation: Formulation, offsets: np.ndarray, optimistic: bool = False
    ) -> Transcription:
        assert self._scales is not None
        return Transcription(self.aim, self._functions(optimistic), start, self._scales, formulation, offsets)

    def _solve_shifted(self, start: Schedule, formulation: Formulation, warm: bool, offsets: np.ndarray) -> Collocated:
        program = self._program(start, formulation, offsets)
        found = self._solve(program, warm)
        if not found.failure and formulation.with_objective and not self._suits(program, found):
            rescaled = self._solve(self._program(found.point, formulation, offsets), warm=True)
            found = found if rescaled.failure else rescaled
        return replace(found, offsets=offsets)

    def _solve(self, program: Transcription, warm: bool) -> Collocated:
        solved = _descend(program, program.start(), warm)
        if solved.failure:
            return Collocated(program.schedule, program.formulation, solved.failure)
        answers, (unit, accuracy) = program.answers(solved.w), program.units
        return Collocated(
            program.schedule_at(solved.w),
            program.formulation,
            objective=self.aim.signed_objective(answers),
            accuracy=accuracy[self.aim.objective],
            residual=(solved.duality_gap + program.smoothing_cost(solved.w)) * unit[self.aim.objective],
            violation=program.violation(solved.w),
            edges=program.binding_edges(solved.multipliers),
            answers=answers,
            prices=program.prices(solved.multipliers),
        )

    def _suits(self, program: Transcription, found: Collocated) -> bool:
        """Whether the scales that came from the start also suit the result."""
        assert self._scales is not None
        ratios = self._scales.state_ranges(found.point.x) / program.state_ranges
        accuracy = self._scales.units(self.aim, found.answers).accuracy[self.aim.objective]
        return bool(ratios.max() < _RESCALING and found.accuracy < _RESCALING * accuracy)

    def _resolving_the_forcing(self, schedule: Schedule) -> Schedule:
        nodes = grid.resolving(schedule.grid, partial(self._functions().in_time, schedule))
        return schedule if len(nodes) == len(schedule.grid) else schedule.on(nodes)

    def _paths(self, program: Transcription, w: np.ndarray, multipliers: np.ndarray) -> list[Path]:
        """Each term's inputs at the points, weighed by the Lagrangian's sensitivity to its outputs."""
        functions, surrogates = program.functions, program.functions.surrogates
        program.linearise_epsilon(w)
        by_s, dt = map(torch.tensor, program.sensitivities(w, multipliers))
        inputs, slopes = surrogates.split_inputs(program.inputs(w)), surrogates.split_outputs(by_s)
        paths = []
        for k, model in enumerate(self._models):
            z = inputs[k].transpose(0, 1).flatten(0, 1)
            weights = slopes[k].transpose(0, 1).flatten(0, 1).abs() / functions.epsilon(k, z).clamp(min=1e-300)
            paths.append(
                Path(z, model.predict(z).detach(), model.error_bound(z), weights, dt.repeat(len(z) // len(dt)))
            )
        return paths

    def _integrated(self, schedule: Schedule) -> Schedule:
        """With the integrator's states. Once the inputs leave their domain or the solve fails, the states are held."""
        form = self.aim.standard_form(schedule.problem(self.aim))
        system = OdeSystem(replace(form, state_ranges=unknown_ranges(form.x0)), self._models)
        accuracy = solver_accuracy(system, _START_TOLERANCE, None, _START_WORK)
        try:
            # On a fine grid, Newton's method is worth trying even from states at rest.
            fine = len(schedule.grid) > 2 * FIRST_INTERVALS
            trajectory = (fine and solve_from(schedule.as_guess(), system, accuracy)) or solve(system, accuracy)
        except SolveFailed as error:
            if error.solved is None:
                return schedule
            trajectory = error.solved
        t = trajectory.times(torch.tensor(schedule.times(schedule.points)))
        inputs = system.surrogates.split_inputs(system.inputs(t, trajectory.states(t)))
        inside = torch.ones_like(t, dtype=torch.bool)
        for term, z in zip(form.terms, inputs, strict=True):
            inside &= ((z - z.clamp(*term.domain.T)).abs() <= _FAR_OUTSIDE * term.domain.diff()[:, 0]).all((2, 3))
        last = (inside.cummin(1).values.sum(1, keepdim=True) - 1).clamp(min=0)
        return schedule._replace(x=trajectory.states(t.minimum(t.gather(1, last))).numpy())

    def _refuse_what_it_cannot_do(self) -> None:
        aim, form = self.aim, self._form
        if form.events:
            raise InputError(
                "Controls cannot yet be optimised in a problem with events. Use final_time= with a constraint in place "
                "of a terminal event, or make the control a few parameters."
            )
        if standard_form(aim.problem).large:
            raise InputError("Controls cannot yet be optimised with over 40 states. Make the control a few parameters.")
        for i, column in enumerate(form.columns):
            if column.kind == "peak" and (aim.low[i].isfinite() or (i == aim.objective and aim.sign < 0)):
                raise InputError(f"With controls, the peak {column.name} can only be minimised or limited from above.")
        require("unopy", "optimize")


def _descend(program: Transcription, w: np.ndarray, warm: bool) -> nlp.Solved:
    """A small barrier is quick near an optimum. Far from one it moves a node at a time, so a larger one takes over."""
    # Each node's share of the objective falls as the grid is refined, and the barrier on it must fall too.
    share = FIRST_INTERVALS / (len(program.schedule.grid) - 1)
    if not warm:
        return nlp.solve(program, w, _COLD_BARRIER * share, _COLD_ITERATIONS)
    solved = nlp.solve(program, w, _WARM_BARRIER * share, _WARM_ITERATIONS)
    if not solved.failure or not np.isfinite(solved.w).all():
        return solved
    return nlp.solve(program, solved.w, _RESUMED_BARRIER * share, _COLD_ITERATIONS)
