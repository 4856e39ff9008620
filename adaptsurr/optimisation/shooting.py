"""Optimising parameters alone. Each trial is a whole solve, so events, stiffness and many states all work.

The parameters ride along as states at rest, and the adjoint at t0 is then the gradient.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.optimize import minimize
from torch import Tensor

from adaptsurr.analysis.qoi_bound import qoi_bounds
from adaptsurr.integration.solution import Solution, integrate
from adaptsurr.integration.system import System
from adaptsurr.integration.trajectory import SolveFailed
from adaptsurr.optimisation.aim import PENALTY, Aim, Optimistic
from adaptsurr.refinement.paths import path_of
from adaptsurr.statement.problem import Problem, form_of, start_of

_PROBE = 1e-2  # of a parameter's range: the step for the slope of a bound, which is rough


class _Trial(NamedTuple):
    answers: np.ndarray  # (n_s, n_q)
    slopes: np.ndarray  # (n_s, n_q, n_p)
    bounds: np.ndarray
    solution: Solution


class _Optimum(NamedTuple):
    p: np.ndarray
    objective: float  # with its sign
    merit: float
    violation: np.ndarray  # (n_q,)
    failure: str


Trials = Callable[[tuple[float, ...]], _Trial | None]


class Shooting:
    """A `Method`. Its unknowns p are the parameters, then any free final time, each from 0 to 1 between its bounds."""

    def __init__(self, aim: Aim) -> None:
        self.aim, self.problem, self.failure, self.note = aim, aim.problem, "", ""
        ranges = [(variable.value, *variable.bounds) for variable in aim.variables.values()]
        ranges += [(aim.problem.t_span[1], *aim.final_time)] if aim.final_time else []
        values, self._low, self._high = np.array(ranges).T
        self._width = self._high - self._low
        self._guess = self._p = (values - self._low) / np.where(self._width > 0, self._width, 1)
        self._objective, self._restarted = np.nan, False
        self._like: Solution | None = None

    def optimise(self, models: Sequence[Any]) -> None:
        self._trials = self._trials_with(models)
        found = self._solve(self._p)
        if found.failure and not np.array_equal(self._p, self._guess):
            found = self._solve(self._guess)
        self._adopt(found)

    def improve(self, models: Sequence[Any], flown: Tensor) -> bool:
        """Once, it starts again from the guess, since a poor surrogate may have led it astray."""
        if self._restarted or self.failure:
            return False
        self._restarted, fresh = True, self._solve(self._guess)
        better = fresh.merit < self._merit - self.aim.tolerance(flown)[:, self.aim.objective].mean().item()
        return better and self._adopt(fresh)

    def optimistic(self, models: Sequence[Any]) -> Optimistic | None:
        """Each answer may move by its own bound, which allows a little more than any one g does."""
        found = self._solve(self._p, hopeful=True)
        trial = self._trials(tuple(found.p))
        if trial is None or not np.isfinite(found.objective):
            return None
        solution, columns = trial.solution, [self.aim.objective, *self.aim.constrained]
        weights = (solution.adjoint.masses.abs() / self.aim.units(solution.qoi)[0])[..., columns].sum(-1)
        paths = [path_of(solution, k, weights) for k in range(len(models))]
        return Optimistic(max(self._objective - found.objective, 0), torch.tensor(found.violation), paths)

    def memory(self) -> dict[str, Any]:
        return {"p": self._p.tolist()}

    def recall(self, memory: dict[str, Any]) -> None:
        self._p = np.array(memory["p"])
        self.problem = self._problem(self._p)

    def _adopt(self, found: _Optimum) -> bool:
        self.failure = found.failure
        if np.isfinite(found.merit):
            self._p, self._objective, self._merit, self.problem = *found[:3], self._problem(found.p)
        return True

    def _problem(self, p: np.ndarray) -> Problem:
        values = (self._low + self._width * p).clip(self._low, self._high).tolist()
        end = values[-1] if self.aim.final_time else self.aim.problem.t_span[1]
        return self.aim.set_to(dict(zip(self.aim.variables, values, strict=False)), end)

    def _trials_with(self, models: Sequence[Any]) -> Trials:
        count, wanted = len(self.aim.variables), [self.aim.objective, *self.aim.constrained]

        @cache
        def trial(p: tuple[float, ...]) -> _Trial | None:
            """None if the solve fails, or an answer that is needed does not exist."""
            problem = self._problem(np.array(p))
            form = form_of(problem, lifted="constant")
            tolerance = np.clip(1e-2 * self.aim.units(self._like.qoi)[1], 1e-10, 1e-5) if self._like else 1e-5
            options: dict[str, Any] = {"panels": 32, "work": max(20_000, 10 * self._like.work if self._like else 0)}
            try:
                solution = self._like = integrate(System(form, models), tolerance, **options)
                by_start = solution.adjoint.states[:, 0, : form.x0.shape[1]].mT
                slopes = [by_start[..., -count:]]
                if callable(problem.x0):
                    _, (by_u,) = start_of(problem).verify(form.x0[:1, -count:], wrt=(0,))
                    slopes[0] = slopes[0] + by_start[..., :-count] @ by_u.reshape(len(form.x0), -1, count)
                if self.aim.final_time:
                    (t0, tf), step = form.t_span, 1e-4 * (form.t_span[1] - form.t_span[0])
                    earlier = integrate(
                        System(
                            replace(
                                form,
                                t_span=(t0, tf - step),
                                breakpoints=tuple(t for t in form.breakpoints if t < tf - step),
                            ),
                            models,
                        ),
                        tolerance,
                        **options,
                    )
                    slopes.append(((solution.qoi - earlier.qoi) / step)[..., None])
            except SolveFailed:
                return None
            found = _Trial(
                solution.qoi.numpy(),
                torch.cat(slopes, -1).numpy() * self._width,
                qoi_bounds(solution, np.inf).numpy(),
                solution,
            )
            return None if solution.missed[:, wanted].any() else found

        return trial

    def _solve(self, start: np.ndarray, hopeful: bool = False) -> _Optimum:
        """By SLSQP, on (p, one slack for each limit) so that a poor surrogate still has an optimum."""
        aim, n, first = self.aim, len(start), self._trials(tuple(start))
        if first is None:
            return _Optimum(start, np.nan, np.inf, np.zeros(len(aim.low)), "an answer cannot be computed at its start")
        units, share = aim.units(torch.tensor(first.answers))
        limits = [
            (i, side, end[i].item())
            for side, end in ((-1, aim.low), (1, aim.high))
            for i in aim.constrained
            if end[i].isfinite()
        ]
        columns, sides, ends = map(np.array, zip((aim.objective, aim.sign, 0.0), *limits, strict=True))
        scale = sides / units.numpy()[columns]

        def excess(w: np.ndarray) -> np.ndarray:
            """For each member, the objective and then what each limit is missed by."""
            if (trial := self._trials(tuple(w[:n]))) is None:
                return np.full((len(first.answers), len(columns)), 1e6)
            return scale * (trial.answers[:, columns] - ends - hopeful * sides * trial.bounds[:, columns])

        def slopes(w: np.ndarray) -> np.ndarray:
            trial = self._trials(tuple(w[:n])) or first
            found = trial.slopes[:, columns].copy()
            for j in range(n if hopeful else 0):
                step = _PROBE if w[j] + _PROBE <= 1 else -_PROBE
                other = self._trials(tuple(w[:n] + step * np.eye(n)[j])) or trial
                found[..., j] -= sides * (other.bounds - trial.bounds)[:, columns] / step
            return scale[:, None] * found

        slacks = np.tile(np.eye(len(limits)), (len(first.answers), 1))
        constraint = {
            "type": "ineq",
            "fun": lambda w: (w[n:] / PENALTY - excess(w)[:, 1:]).ravel(),
            "jac": lambda w: np.hstack([-slopes(w)[:, 1:].reshape(-1, n), slacks / PENALTY]),
        }
        result = minimize(
            lambda w: excess(w)[:, 0].mean() + w[n:].sum(),
            np.append(start, PENALTY * excess(start)[:, 1:].max(0).clip(min=0)),
            jac=lambda w: np.append(slopes(w)[:, 0].mean(0), np.ones(len(limits))),
            method="SLSQP",
            bounds=[(0, 1)] * n + [(0, None)] * len(limits),
            constraints=[constraint] if limits else [],
            options={"ftol": (1e-2 if hopeful else 1e-4) * share, "maxiter": 12 if hopeful else 50},
        )
        at, violation, unit = (
            excess(result.x) * units.numpy()[columns],
            np.zeros(len(aim.low)),
            units[aim.objective].item(),
        )
        np.maximum.at(violation, columns[1:], at[:, 1:].max(0))
        if self._trials(tuple(result.x[:n])) is None:
            return _Optimum(start, np.nan, np.inf, violation, "it ended where an answer cannot be computed")
        return _Optimum(
            result.x[:n],
            at[:, 0].mean(),
            result.fun * unit,
            violation,
            "" if result.success else result.message.lower(),
        )
