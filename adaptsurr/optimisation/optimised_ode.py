"""An optimisation as the loop sees it: an ODE whose variables are set anew, in each round, to the optimum."""

from __future__ import annotations

import hashlib
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch

from adaptsurr.basics.tensors import LARGEST
from adaptsurr.fitting.calibrated_model import CalibratedModel
from adaptsurr.optimisation.building_optimum import build_optimum
from adaptsurr.optimisation.checks import OptimumChecks
from adaptsurr.optimisation.collocation.direct_collocation import DirectCollocation
from adaptsurr.optimisation.ode_family import OdeFamily
from adaptsurr.optimisation.optimum import Optimum
from adaptsurr.optimisation.search.local_search import LocalSearch
from adaptsurr.optimisation.shooting.single_shooting import SingleShooting
from adaptsurr.optimisation.specification import Specification
from adaptsurr.optimisation.violations import tolerance_used, worst_violation
from adaptsurr.refinement.error_bounds.assessment import Assessment
from adaptsurr.refinement.error_bounds.bound_rule import Target
from adaptsurr.refinement.stopping.situation import Situation
from adaptsurr.refinement.stopping.verdict import Verdict
from adaptsurr.refinement.summary import Round, Summary
from adaptsurr.refinement.system_model import SolverSettings
from adaptsurr.statement.control import Control
from adaptsurr.statement.form import StandardForm
from adaptsurr.statement.problem import standard_form
from adaptsurr.systems.ode_answers import OdeAnswersModel
from adaptsurr.systems.ode_assessment import OdeAssessment

_NEARLY_MET = 2.0  # times the tolerance. With a larger bound the optimum will still move, so polishing it is wasted
_MOST_IMPROVEMENTS = 10  # of the optimum in one round. Each costs a solve, and the next round can go on with them
_DIGEST_LENGTH = 8  # hexadecimal digits. Stores hold the digests, so this is part of their format


class OptimisedOde(OdeAnswersModel):
    """An ODE that is optimised on each round's surrogates, and then integrated and bounded as any problem is."""

    def __init__(self, form: StandardForm, specification: Specification, family: OdeFamily) -> None:
        super().__init__(form)
        self._specification = specification
        self._family = family
        self._method: DirectCollocation | SingleShooting
        if family.has_controls:
            self._method = DirectCollocation(specification, family)
        else:
            self._method = SingleShooting(specification, family)
        self._search = LocalSearch(self._method, family.dimension)
        self._checks = OptimumChecks(specification, self._search)
        self._settings_digest = _settings_digest(specification, family)
        self._assessment: Assessment | None = None  # of this round's optimum
        self._starting_memory: dict[str, Any] | None = None  # from which this round started

    def fingerprint(self, n_outputs: Sequence[int]) -> str:
        return super().fingerprint(n_outputs) + _identity_digest(self._specification, self._family)

    def solve(self, models: Sequence[CalibratedModel], target: Target, settings: SolverSettings) -> OdeAssessment:
        """Optimise on these surrogates, and assess the optimum. Once its bounds are nearly met, improve it."""
        if self._search.point is None:  # the first solve
            self._family.check_derivatives([len(model.size) for model in models])
        self._checks.forget_gap()
        self._assessment = None
        if settings.memory is not self._starting_memory:  # a round may solve several times
            self._start_round(settings.memory)

        self._search.optimise(models, settings.memory)
        assessment = self._assess_optimum(models, target, settings)
        for _ in range(_MOST_IMPROVEMENTS):
            nearly_met = (assessment.surrogate_bound <= _NEARLY_MET * assessment.tolerance).all()
            if not nearly_met or not self._search.improve(assessment.value.numpy()):
                break
            assessment = self._assess_optimum(models, target, settings)
        self._assessment = assessment
        return assessment

    def judge(self, now: Situation) -> Verdict | None:
        return self._checks.judge(now)

    def memory(self) -> dict[str, Any]:
        """Return the optimum's variables, its gap, and the checkpoint from which the next round goes on."""
        checkpoint = {
            "settings": self._settings_digest,
            "moves": self._checks.moves,
            "search": self._search.checkpoint(),
        }
        gap = min(self._checks.gap.total, LARGEST)  # JSON has no infinity
        return self._search.variables_as_json() | {"gap": gap, "checkpoint": checkpoint}

    def annotate(self, round_: Round) -> Round:
        specification = self._specification
        objective = specification.layout.labels[specification.objective]
        round_ = replace(round_, gap=self._checks.gap.total, objective=objective)
        if self._assessment is None or not specification.constrained:
            return round_
        worst = worst_violation(specification, self._assessment)
        return replace(round_, violation=worst.size, violated=worst.label if worst.size else "")

    def result(self, summary: Summary) -> Optimum:
        result = super().result(summary)
        return build_optimum(
            result,
            summary,
            self._specification,
            self._search,
            values=None if result.solution is None else result.solution.qoi,
            gap=self._checks.gap.total,
        )

    def _start_round(self, memory: dict[str, Any] | None) -> None:
        """Restore the last round's checkpoint. An unbroken run does so too, so it cannot differ from a continued one.

        Without a checkpoint that was made with these settings, a new search starts from the stored variables alone.
        """
        self._starting_memory = memory
        checkpoint = (memory or {}).get("checkpoint")
        if checkpoint and checkpoint["settings"] == self._settings_digest:
            self._checks.moves = checkpoint["moves"]
            self._search.restore(checkpoint["search"])

    def _assess_optimum(
        self, models: Sequence[CalibratedModel], target: Target, settings: SolverSettings
    ) -> OdeAssessment:
        """Integrate and bound the problem at the present optimum."""
        form = self._method.form_at(self._search.point)
        assessment = self.solve_form(form, models, target, settings)

        # A new optimum may move any answer freely, but for the objective. Of an ensemble, only the mean is optimised,
        # so each member's objective may move too.
        allowed_drift = torch.full_like(assessment.value, math.inf)
        if len(assessment.value) == 1:
            objective = self._specification.objective
            allowed_drift[:, objective] = assessment.tolerance[:, objective]
        used = tolerance_used(self._specification, assessment)
        return replace(assessment, tolerance_used=used, allowed_drift=allowed_drift)


def _identity_digest(specification: Specification, family: OdeFamily) -> str:
    """Return a digest that tells this optimisation from others of the same problem."""
    limits = (specification.low.tolist(), specification.high.tolist())
    variables = [(name, variable.bounds, variable.control) for name, variable in family.variables.items()]
    return _digest(specification.objective, specification.sign, *limits, family.final_time, variables)


def _settings_digest(specification: Specification, family: OdeFamily) -> str:
    """Return a digest of what a user may change between two runs of one optimisation.

    A checkpoint suits only the settings that it was made with: a grid that is fine enough for some is not for others.
    """
    form = standard_form(family.problem)
    tolerances = (specification.rtol.tolist(), specification.atol.tolist())
    guesses = [_as_plain_numbers(variable.value) for variable in family.variables.values()]
    domains = [term.domain.tolist() for term in form.terms]
    times = (form.t_span, form.breakpoints, [column.when for column in form.columns])
    return _digest(*tolerances, guesses, domains, times, form.x0.tolist())


def _as_plain_numbers(value: float | Control) -> Any:
    if isinstance(value, Control):
        return value.times.tolist(), value.values.tolist()
    return value


def _digest(*parts: Any) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:_DIGEST_LENGTH]
