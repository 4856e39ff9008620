"""Optimising controls: collocation on a grid that is refined until a finer one gains next to nothing."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from adaptsurr._extras import require
from adaptsurr.errors import InputError
from adaptsurr.integration.solution import solver_accuracy
from adaptsurr.integration.system import System
from adaptsurr.integration.trajectory import SolveFailed, solve
from adaptsurr.optimisation import nlp
from adaptsurr.optimisation.aim import Aim, Optimistic
from adaptsurr.optimisation.pointwise import Pointwise
from adaptsurr.optimisation.schedule import Schedule
from adaptsurr.optimisation.transcription import Transcription
from adaptsurr.refinement.paths import Path
from adaptsurr.statement.problem import form_of

_MOST_INTERVALS = 300
_PASSES = 6
_GRID_GAIN = 0.1  # of the objective's tolerance, under which a grid twice as fine is not worth having
_AGREEMENT = 0.03  # of a constraint's tolerance, between the grid and the integrator
_WARM, _COLD = 1e-2, 1e1  # the first barrier, over the share that the tolerances are


class _Optimum(NamedTuple):
    schedule: Schedule
    answers: np.ndarray  # (n_s, n_q)
    merit: float  # the objective with the penalties, in the objective's own units
    failure: str


class Collocation:
    """A `Method`."""

    def __init__(self, aim: Aim) -> None:
        self.aim, self.problem, self.failure, self.note = aim, aim.problem, "", ""
        self._form = form_of(aim.problem, lifted="free")
        self._refuse_what_it_cannot_do()
        self._guess = self._schedule = Schedule.guessed(aim, self._form)
        self._best: _Optimum | None = None
        self._offsets = np.zeros((len(self._form.x0), len(aim.low)))
        self._grid_gain, self._grid_checked_at, self._restarted = 0.0, np.nan, False

    def optimise(self, models: Sequence[Any]) -> None:
        found = self._solve(
            models, self._schedule if self._best else self._flown(models, self._schedule), self._best is not None
        )
        if found.failure or self._misses(found):  # a poor surrogate may have led it astray
            found = self._better(found, self._solve(models, self._flown(models, self._guess), warm=False))
        self._adopt(found)

    def improve(self, models: Sequence[Any], flown: Tensor) -> bool:
        if self.failure or self._best is None:
            return False
        best, tolerance = self._best, self.aim.tolerance(flown).numpy()
        enough = tolerance[:, self.aim.objective].mean()
        if not self._restarted:
            self._restarted, fresh = True, self._solve(models, self._flown(models, self._guess), warm=False)
            if not fresh.failure and fresh.merit < best.merit - enough:
                return self._adopt(fresh)
        if not abs(best.merit - self._grid_checked_at) <= 3 * enough and self._refine(models, best, enough):
            return True
        offsets = np.nan_to_num(flown.numpy() - best.answers)
        if (abs(offsets - self._offsets) <= _AGREEMENT * tolerance)[:, self.aim.constrained].all():
            return False
        self._offsets = offsets
        return self._adopt(self._solve(models, best.schedule, warm=True))

    def optimistic(self, models: Sequence[Any]) -> Optimistic | None:
        """Each pass takes the tangents to ε where the last one ended, until that gains no more."""
        if self._best is None:
            return None
        best, aim = self._best, self.aim
        program = self._program(models, best.schedule, optimistic=True)
        functions, joint, w, gains = program.functions, program.functions.joint, program.start(), [0.0]
        enough = aim.tolerance(torch.tensor(best.answers))[:, aim.objective].mean().item()
        for _ in range(_PASSES):
            program.linearise_epsilon(w)
            solved = nlp.solve(program, w, _WARM * program.precision, 1e-3 * program.precision, 80)
            if solved.failure:
                break
            w, multipliers = solved.w, solved.multipliers
            gains.append(best.merit - program.values(w)[0] * program.units[aim.objective])
            if len(gains) > 2 and (gains[-1] - gains[-2] <= 0.03 * enough or gains[-1] > 3 * enough):
                break
        if len(gains) == 1 or (solved.failure and max(gains) <= enough):
            return None
        answers, z = program.answers(w) + self._offsets, program.inputs(w)
        program.linearise_epsilon(w)
        by_s, dt = map(torch.tensor, program.sensitivities(w, multipliers))
        paths = []
        for k, (points, slopes) in enumerate(zip(joint.split_inputs(z), joint.split_outputs(by_s), strict=True)):
            points, slopes, model = (
                points.transpose(0, 1).flatten(0, 1),
                slopes.transpose(0, 1).flatten(0, 1),
                models[k],
            )
            weights = slopes.abs() / functions.epsilon(k, points).clamp(min=1e-300)
            paths.append(
                Path(
                    points,
                    model.predict(points).detach(),
                    model.error_bound(points),
                    weights,
                    dt.repeat(len(points) // len(dt)),
                )
            )
        violation = aim.violation(torch.tensor(answers)).nan_to_num(0).amax(0)
        return Optimistic(max(gains) + 2 * self._grid_gain, violation, paths)

    def memory(self) -> dict[str, Any]:
        return {"grid": self._schedule.grid.tolist(), "u": self._schedule.u.tolist(), "stretch": self._schedule.stretch}

    def recall(self, memory: dict[str, Any]) -> None:
        self._schedule = self._guess.on(np.array(memory["grid"]))._replace(
            u=np.array(memory["u"]), stretch=memory["stretch"]
        )
        self.problem = self._schedule.problem(self.aim)

    def _refine(self, models: Sequence[Any], best: _Optimum, enough: float) -> bool:
        """Solve on a grid twice as fine. If that gains, keep its new nodes where the solution bends most."""
        offsets, self._offsets = self._offsets, 0 * self._offsets
        coarse = self._solve(models, best.schedule, warm=True) if offsets.any() else best
        fine = self._solve(models, coarse.schedule.on(coarse.schedule.points), warm=True)
        self._grid_gain = np.inf if fine.failure or coarse.failure else abs(coarse.merit - fine.merit)
        if self._grid_gain <= _GRID_GAIN * enough or len(fine.schedule.grid) > 2 * _MOST_INTERVALS or fine.failure:
            self._offsets, self._grid_checked_at = offsets, np.nan if fine.failure else best.merit
            return False
        grid, u, x = fine.schedule.grid, fine.schedule.u, fine.schedule.x / fine.schedule.sizes()
        in_controls = np.abs(np.diff(u, 2, 0))[::2].max(1) * np.sqrt(np.diff(grid)[::2])
        in_states = np.abs(np.diff(x, 4, 1))[:, ::4].max((0, 2))
        keep = np.ones(len(grid), dtype=bool)
        keep[1::2] = (in_controls >= np.quantile(in_controls, 0.7)) | (in_states >= np.quantile(in_states, 0.7))
        return self._adopt(self._solve(models, fine.schedule.on(grid[keep]), warm=True))

    def _program(self, models: Sequence[Any], start: Schedule, optimistic: bool = False) -> Transcription:
        aim = self.aim
        functions = Pointwise(self._form, len(aim.variables), [aim.objective, *aim.constrained], models, optimistic)
        return Transcription(aim, functions, start, self._offsets)

    def _solve(self, models: Sequence[Any], start: Schedule, warm: bool) -> _Optimum:
        program = self._program(models, start)
        solved = nlp.solve(
            program,
            program.start(),
            (_WARM if warm else _COLD) * program.precision,
            1e-4 * program.precision,
            60 if warm else 150,
        )
        if solved.failure:
            return _Optimum(start, np.full_like(self._offsets, np.nan), np.inf, solved.failure)
        merit = program.values(solved.w)[0] * program.units[self.aim.objective]
        return _Optimum(program.schedule_at(solved.w), program.answers(solved.w), merit, "")

    def _misses(self, found: _Optimum) -> bool:
        answers = torch.tensor(found.answers + self._offsets)
        return bool((self.aim.violation(answers) > self.aim.tolerance(answers)).any())

    def _better(self, first: _Optimum, second: _Optimum) -> _Optimum:
        return second if second.merit < first.merit - 1e-3 * abs(second.merit) else first

    def _adopt(self, found: _Optimum) -> bool:
        self.failure = found.failure
        if not found.failure:
            self._best, self._schedule, self.problem = found, found.schedule, found.schedule.problem(self.aim)
            rises = np.diff(found.schedule.u, axis=0)
            zigzags = ((rises[1:] * rises[:-1] < -(0.05**2)).sum(0) >= max(6, len(rises) // 8)).tolist()
            names = [name for name, chatters in zip(self.aim.variables, zigzags, strict=True) if chatters]
            self.note = bool(names) * (
                f"{' and '.join(names)} chatters between the nodes, as when g is not convex in a control. The answers "
                "are those of the control as it is. To calm it, make it a state and let the control be its rate."
            )
        return True

    def _flown(self, models: Sequence[Any], schedule: Schedule) -> Schedule:
        """With the integrator's states. Once the inputs leave their domain or the solve fails, the states are held."""
        system, t = System(form_of(schedule.problem(self.aim)), models), torch.tensor(schedule.times(schedule.points))
        try:
            trajectory = solve(system, solver_accuracy(system, 1e-4, None, 20_000))
        except SolveFailed as error:
            if error.solved is None:
                return schedule
            trajectory = error.solved
        x = trajectory.states(t := trajectory.times(t))
        inside = torch.ones_like(t, dtype=torch.bool)
        for term, z in zip(system.form.terms, system.joint.split_inputs(system.inputs(t, x)), strict=True):
            inside &= ((z - z.clamp(*term.domain.T)).abs() <= 0.1 * term.domain.diff()[:, 0]).all((2, 3))
        last = (inside.cummin(1).values.sum(1, keepdim=True) - 1).clamp(min=0)
        return schedule._replace(x=trajectory.states(t.minimum(t.gather(1, last))).numpy())

    def _refuse_what_it_cannot_do(self) -> None:
        aim, form = self.aim, self._form
        if form.events:
            raise InputError(
                "Controls cannot yet be optimised in a problem with events. Use final_time= with a constraint in place "
                "of a terminal event, or make the control a few parameters."
            )
        if form_of(aim.problem).large:
            raise InputError("Controls cannot yet be optimised with over 40 states. Make the control a few parameters.")
        for i, column in enumerate(form.columns):
            if column.kind == "peak" and (aim.low[i].isfinite() or (i == aim.objective and aim.sign < 0)):
                raise InputError(f"With controls, the peak {column.name} can only be minimised or limited from above.")
        require("unopy", "optimize")
