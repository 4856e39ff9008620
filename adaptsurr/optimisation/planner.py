"""An optimisation as the loop sees it: each round's optimum, and the further reasons to go on or to stop."""

from __future__ import annotations

import hashlib
import math
from collections.abc import Callable, Sequence
from dataclasses import fields, replace
from typing import Any

import torch

from adaptsurr.analysis.named import rounded
from adaptsurr.form import Form
from adaptsurr.optimisation.aim import Aim, Method, Optimistic
from adaptsurr.optimisation.collocation import Collocation
from adaptsurr.optimisation.optimum import Optimum
from adaptsurr.optimisation.shooting import Shooting
from adaptsurr.refinement.calibration import CalibratedModel
from adaptsurr.refinement.forecast import Outlook
from adaptsurr.refinement.goals import Assessment
from adaptsurr.refinement.result import Result, Status
from adaptsurr.refinement.stopping.situation import Situation
from adaptsurr.refinement.stopping.trends import PATIENCE, STREAK, streak
from adaptsurr.refinement.stopping.verdict import Verdict
from adaptsurr.statement.problem import form_of

_NEARLY = 2.0  # times the tolerance, from which a bound is small enough for the grid to be worth refining
_IMPROVEMENTS = 10  # in one round
_MOST_SPENT = 0.5  # of a constraint's tolerance on missing it. The rest is for its bound


class OptimumPlanner:
    def __init__(self, aim: Aim) -> None:
        self.aim, self.gap, self._fresh = aim, math.inf, True
        self._method: Method = (Collocation if any(v.control for v in aim.variables.values()) else Shooting)(aim)
        variables = [(name, variable.bounds, variable.control) for name, variable in aim.variables.items()]
        text = repr((aim.objective, aim.sign, aim.low.tolist(), aim.high.tolist(), aim.final_time, variables))
        self.identity = hashlib.sha256(text.encode()).hexdigest()[:8]

    def solve(
        self, models: Sequence[CalibratedModel], assess: Callable[[Form], Assessment], memory: dict[str, Any] | None
    ) -> Assessment:
        method, aim = self._method, self.aim
        if self._fresh and memory:
            method.recall(memory)
        self._fresh, self.gap = False, math.inf
        method.optimise(models)
        flown = assess(form_of(method.problem))
        for _ in range(_IMPROVEMENTS):
            if not (flown.model_bound <= _NEARLY * flown.tolerance).all() or not method.improve(models, flown.value):
                break
            flown = assess(form_of(method.problem))
        drift = torch.full_like(flown.value, math.inf)
        drift[:, aim.objective] = flown.tolerance[:, aim.objective] if len(drift) == 1 else math.inf
        return replace(flown, spent=aim.violation(flown.value).minimum(_MOST_SPENT * flown.tolerance), drift=drift)

    def judge(self, now: Situation) -> Verdict | None:
        return self._optimiser_failed(now) or self._misses_a_constraint(now) or self._may_be_bettered(now)

    def memory(self) -> dict[str, Any]:
        return self._method.memory() | {"gap": min(self.gap, 1e300)}

    def finish(self, result: Result) -> Optimum:
        aim, form = self.aim, result.form
        message, active = result.message, list[str]()
        if result.solution is not None:
            values = result.solution.qoi
            near = torch.minimum(values - aim.low, aim.high - values) <= aim.tolerance(values)
            active = list(
                dict.fromkeys(column.name for column, on in zip(form.columns, near.any(0), strict=True) if on)
            )
        if result.status == Status.converged:
            message += f" The optimum is local, and no g within ε betters it by more than {self.gap:.2g}."
        known: dict[str, Any] = {field.name: getattr(result, field.name) for field in fields(result)}
        known["message"] = f"{message} {self._method.note}".strip()
        return Optimum(
            **known,
            variables={name: variable.value for name, variable in (result.problem.variables or {}).items()},
            gap=self.gap,
            objective=form.columns[aim.objective].name,
            constraints={form.columns[i].name: (aim.low[i].item(), aim.high[i].item()) for i in aim.constrained},
            active=tuple(active),
        )

    def _optimiser_failed(self, now: Situation) -> Verdict | None:
        """With a poor surrogate that is normal, and the last optimum is refined. It must not pass for a new one."""
        if not self._method.failure or not now.within:
            return None
        return self._unoptimised(now, f"the optimiser failed ({self._method.failure})")

    def _misses_a_constraint(self, now: Situation) -> Verdict | None:
        """It is believed once the miss is well beyond its bound, and no g within ε mends it, for several queries."""
        assessment, aim = now.assessment, self.aim
        violation, tolerance = aim.violation(assessment.value), aim.tolerance(assessment.value)
        missed = (violation > _MOST_SPENT * tolerance) & ~assessment.solution.missed
        if (
            not missed.any()
            or self._method.failure
            or not (now.within or (assessment.bound < 0.3 * violation)[missed].all())
        ):
            return None
        member, i = divmod(int(((violation / tolerance).nan_to_num(0) * missed).argmax()), missed.shape[1])
        name, hopeful = assessment.solution.system.form.columns[i].label, self._optimistic(now)
        if hopeful is None or not (hopeful.violation > _MOST_SPENT * tolerance.amin(0)).any():
            return self._exploring(now, hopeful, f"the constraint on {name} is not met yet")
        if streak(now.history, Outlook.infeasible) < STREAK and not now.exhausted:
            return Verdict(
                Outlook.infeasible,
                assessment.bound,
                message=f"the constraint on {name} seems infeasible",
                elsewhere=hopeful.paths,
            )
        closest = rounded(assessment.value[member, i].item(), assessment.bound[member, i].item())
        message = (
            f"The constraint on {name}, from {aim.low[i]:g} to {aim.high[i]:g}, is not met by any g within ε: the "
            f"closest is {closest}. The search is local. Loosen the constraints, widen the bounds, or guess anew."
        )
        return Verdict(Outlook.infeasible, assessment.bound, Status.blocked, message)

    def _may_be_bettered(self, now: Situation) -> Verdict | None:
        """The bound tests the surrogate where the optimum goes. This tests it where it is too gloomy to go."""
        if not now.within or now.assessment.solution.missed[:, self.aim.objective].any():
            return None
        hopeful = self._optimistic(now)
        self.gap = hopeful.gain if hopeful else math.inf
        if self.gap <= self.aim.tolerance(now.assessment.value)[:, self.aim.objective].mean():
            return None
        return self._exploring(now, hopeful, f"the optimum may be better by {self.gap:.2g}")

    def _optimistic(self, now: Situation) -> Optimistic | None:
        return self._method.optimistic(now.assessment.models)

    def _exploring(self, now: Situation, hopeful: Optimistic | None, doubt: str) -> Verdict:
        """It stalls once the gap has not halved over as many queries as it took to get here, and at least twenty."""
        gaps = [forecast.plan["gap"] for forecast in now.history if forecast.plan and forecast.outlook == Outlook.gap]
        window = max(2 * PATIENCE, len(now.history) // 2)
        if len(gaps) > window and min([self.gap, *gaps[-window:]]) >= 0.5 * min(gaps[:-window]):
            return Verdict(
                Outlook.gap,
                now.assessment.bound,
                Status.stalled,
                f"More queries do not help: {doubt}. Use a larger tolerance.",
            )
        return Verdict(Outlook.gap, now.assessment.bound, message=doubt, elsewhere=hopeful.paths if hopeful else [])

    def _unoptimised(self, now: Situation, doubt: str) -> Verdict:
        if streak(now.history, Outlook.unoptimised) >= PATIENCE or now.exhausted:
            return Verdict(
                Outlook.unoptimised,
                now.assessment.bound,
                Status.stalled,
                f"The surrogate is accurate, but {doubt}. Try another guess, or smoother dynamics.",
            )
        return Verdict(Outlook.unoptimised, now.assessment.bound, message=doubt)
