"""An optimisation as the loop sees it: a program whose variables are set anew, in each round, to the optimum."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np

from adaptsurr.descriptions.answers import AnswerLayout
from adaptsurr.descriptions.terms import Terms
from adaptsurr.errors import InputError, SolveFailed
from adaptsurr.fitting.calibrated_model import CalibratedModel
from adaptsurr.optimisation.optimiser import Optimiser, digest
from adaptsurr.optimisation.optimum import Optimum
from adaptsurr.optimisation.search.scales import IRRATIONAL_SHARE, trial_settings
from adaptsurr.optimisation.shooting.rerun_shooting import RerunShooting
from adaptsurr.optimisation.shooting.simulation import UnitBox
from adaptsurr.optimisation.specification import Specification
from adaptsurr.programs.fast_surrogate import FastSurrogate
from adaptsurr.programs.runner import Runner
from adaptsurr.programs.trial import Trials
from adaptsurr.refinement.error_bounds.bound_rule import Target
from adaptsurr.refinement.stopping.situation import Situation
from adaptsurr.refinement.stopping.verdict import Verdict
from adaptsurr.refinement.summary import Round, Summary
from adaptsurr.refinement.system_model import SolverSettings
from adaptsurr.statement.program import Program, ProgramForm
from adaptsurr.systems.program_model import ProgramAssessment, ProgramModel


class OptimisedProgram(ProgramModel):
    """A program that is optimised on each round's surrogates, and then run and bounded as any program is.

    It may show its answers' names only once a run has succeeded. Until then, those that the user wrote stand in.

    Args:
        form: The program. Its variables' values are the guess.
        target: The user's tolerances.
        wishes: `maximize`, `minimize` and `constraints`, as the user passed them.
    """

    def __init__(self, form: ProgramForm, target: Target, wishes: Mapping[str, Any]) -> None:
        if form.u is None or form.program.variables is None:
            raise InputError("optimize needs a Program with variables={name: Variable(value, bounds)}.")
        self._variables = form.program.variables
        self._box = UnitBox(form.u.tolist(), [variable.bounds for variable in self._variables.values()])
        self._target = target
        self._wishes = wishes
        provisional = _provisional_specification(target, wishes)

        moved_runner = Runner(replace(form, u=self._u_at(np.full(len(form.u), IRRATIONAL_SHARE))))
        super().__init__(_with_terms_marked(form, moved_runner))
        self.runner.n_runs += moved_runner.n_runs
        self.runner.seconds += moved_runner.seconds

        self._identity_digest = self._digest_of_identity(provisional)
        self._given_memory: dict[str, Any] | None = None
        self._knows_answers = False
        self._aim_at(provisional)
        self._learn_answers(self.runner.layout)

    def check(self, n_outputs: Sequence[int | None]) -> int | None:
        n_answers = super().check(n_outputs)
        self._learn_answers(self.runner.layout)
        return n_answers

    def fingerprint(self, n_outputs: Sequence[int]) -> str:
        return super().fingerprint(n_outputs) + self._identity_digest

    def solve(self, models: Sequence[CalibratedModel], target: Target, settings: SolverSettings) -> ProgramAssessment:
        self._given_memory = settings.memory
        if not self._knows_answers:
            self._run_anywhere(models, settings)
            self._learn_answers(self.runner.layout)
        program_settings = replace(settings, memory=(settings.memory or {}).get("program"))
        method = self._method
        method.call_limit = settings.work_limit

        def assess(p: np.ndarray) -> ProgramAssessment:
            method.assessment = self.solve_at(self._u_at(p), models, target, program_settings)
            return method.assessment

        return self._optimiser.solve(models, settings.memory, assess)

    def judge(self, now: Situation) -> Verdict | None:
        return self._optimiser.judge(now)

    def memory(self) -> dict[str, Any] | None:
        if not self._optimiser.has_started:
            return self._given_memory
        return self._optimiser.memory() | {"program": super().memory()}

    def annotate(self, round_: Round) -> Round:
        return self._optimiser.annotate(super().annotate(round_))

    def result(self, summary: Summary) -> Optimum:
        result = super().result(summary)
        values = None
        if summary.assessment is not None and summary.bound is not None:
            assessment = cast(ProgramAssessment, summary.assessment)
            values = assessment.value
            result = replace(result, problem=self._program_at(cast(np.ndarray, assessment.solved.u)))
        optimum = self._optimiser.optimum(result, summary, values)
        # Testing which edges limit the optimum has taken further reruns.
        return replace(
            optimum,
            message=f"{optimum.message} {self.reruns_note()}",
            n_reruns=self.runner.n_runs,
            rerun_seconds=self.runner.seconds,
        )

    def _u_at(self, p: np.ndarray) -> np.ndarray:
        return np.array(self._box.values_at(p))

    def _program_at(self, u: np.ndarray) -> Program:
        pairs = zip(self._variables.items(), u, strict=True)
        variables = {name: replace(variable, value=value) for (name, variable), value in pairs}
        return replace(self.form.program, variables=variables)

    def _learn_answers(self, layout: AnswerLayout | None) -> None:
        """Check the user's names against the program's own, the first time that a run has shown those."""
        if self._knows_answers or layout is None:
            return
        if not layout.named:
            raise InputError('optimize needs answers by name: the program must return a dict, as in {"cost": ...}.')
        self._aim_at(Specification.checked(layout, self._target.for_answers(layout), **self._wishes))
        self._knows_answers = True

    def _aim_at(self, specification: Specification) -> None:
        tolerances = (specification.rtol.tolist(), specification.atol.tolist())
        domains = [term.domain.tolist() for term in self.terms]
        settings_digest = digest(specification.layout.names, *tolerances, self._box.guess.tolist(), domains)
        self._method = RerunShooting(specification, self, self._box)
        self._optimiser = Optimiser(specification, self._method, len(self._variables), settings_digest)

    def _run_anywhere(self, models: Sequence[CalibratedModel], settings: SolverSettings) -> None:
        """Run at a stored optimum, the guess and the other starts until one succeeds. Else raise the first failure."""
        stored = [self._method.from_json(settings.memory)] if settings.memory else []
        surrogates = list(map(FastSurrogate, models, self.terms))
        failures = []
        for p in [*stored, self._box.guess, *trial_settings(len(self._variables))]:
            try:
                self.run_on(surrogates, self._u_at(p), settings.work_limit)
            except SolveFailed as failure:
                failures.append(failure)
            else:
                return
        raise failures[0]

    def _digest_of_identity(self, specification: Specification) -> str:
        """Return a digest that tells this optimisation from others of the same program."""
        names = specification.layout.names
        limits = [
            (names[i], specification.low[i].item(), specification.high[i].item()) for i in specification.constrained
        ]
        variables = [(name, variable.bounds) for name, variable in self._variables.items()]
        return digest(specification.objective_name, specification.sign, sorted(limits), variables)


def _provisional_specification(target: Target, wishes: Mapping[str, Any]) -> Specification:
    """Check all but the answers' names, by taking the program to have just those that the user wrote."""
    constraints = wishes["constraints"]
    constrained = list(constraints) if isinstance(constraints, Mapping) else []
    written = [name for name in (wishes["maximize"], wishes["minimize"], *constrained) if name is not None]
    for name in written:
        if not isinstance(name, str):
            raise InputError(f"The objective and the constraints need the names of answers; got {name!r:.100}.")
    names = tuple(dict.fromkeys([*written, *target.names]))
    layout = AnswerLayout(names, names, named=True)
    if not target.names:  # a list of tolerances is in the order of answers that are not known yet
        target = replace(target, rtol=target.rtol.max()[None], atol=target.atol.max()[None])
    return Specification.checked(layout, target.for_answers(layout), **wishes)


def _with_terms_marked(form: ProgramForm, moved_runner: Runner) -> ProgramForm:
    """Mark each term as optimised, and mark its inputs unless they stay whole in a trial with the variables moved.

    Such an input may be a whole number at the guess, but it must not be fitted as one that takes only whole values.
    A trial that ends early proves no input whole.
    """
    try:
        run = Trials(moved_runner).best_run([term.n_g for term in form.terms])
    except InputError:  # if the guess has the same fault, the model's own trial names it
        run = None
    terms = []
    for k, term in enumerate(form.terms):
        may_move = np.ones(term.n_z, dtype=bool)
        if run is not None and run.answers is not None and len(run.points[k]):
            may_move = (run.points[k] != run.points[k].round()).any(0)
        terms.append(replace(term, optimised=True, chosen=tuple(np.flatnonzero(may_move).tolist())))
    return replace(form, terms=Terms(terms))
