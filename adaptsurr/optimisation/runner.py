"""`optimize` and `Optimization`: the refinement loop, with an optimum in each round."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from typing import Any, Unpack, cast

from adaptsurr.descriptions.terms import Terms
from adaptsurr.errors import InputError
from adaptsurr.observations.store import StorePath
from adaptsurr.optimisation.aim import aim_of
from adaptsurr.optimisation.optimum import Optimum
from adaptsurr.optimisation.planner import OptimisedOde
from adaptsurr.refinement.options import LoopOptions, Options
from adaptsurr.refinement.summary import Round
from adaptsurr.runs.ask_and_tell import Refinement
from adaptsurr.runs.callbacks import Callback
from adaptsurr.runs.querying import dispatchers_for, run_to_the_end
from adaptsurr.runs.run import Run
from adaptsurr.simulators.evaluation import Truth
from adaptsurr.statement.form import StandardForm
from adaptsurr.statement.problem import Problem, standard_form
from adaptsurr.surrogates.gaussian_process import GaussianProcess
from adaptsurr.surrogates.interface import Surrogate
from adaptsurr.systems.kinds import model_of

Constraints = Mapping[str, tuple[float | None, float | None]] | None


def optimize(
    problem: Problem,
    truth: Truth | Mapping[str, Truth],
    surrogate: Surrogate | Mapping[str, Surrogate] = GaussianProcess(),
    *,
    maximize: str | None = None,
    minimize: str | None = None,
    constraints: Constraints = None,
    final_time: tuple[float, float] | None = None,
    data: Any = None,
    store: StorePath = None,
    executor: Executor | None = None,
    callbacks: Sequence[Callback | Callable[[Round], Any]] = (),
    timeout: float | None = None,
    retry: bool = False,
    **options: Unpack[LoopOptions],
) -> Optimum:
    """Choose the problem's variables for a local optimum, querying the true g where that needs it.

    Args:
        maximize, minimize: The name of an answer. Of an ensemble, its mean counts.
        constraints: (low, high) by an answer's name, with None for no limit. Each member of an ensemble meets them.
        final_time: (low, high), to choose the end of t_span too.

    The other options are `refine`'s.
    """
    dispatchers = dispatchers_for(standard_form(problem).terms, truth, executor, timeout)
    aim = maximize, minimize, constraints, final_time
    run = _run(problem, surrogate, aim, data=data, store=store, callbacks=callbacks, **options)
    return cast(Optimum, run_to_the_end(run, dispatchers, retry))


class Optimization(Refinement):
    """`optimize` for those who run the simulator themselves. It asks and is told as `Refinement` is."""

    def __init__(
        self,
        problem: Problem,
        surrogate: Surrogate | Mapping[str, Surrogate] = GaussianProcess(),
        *,
        maximize: str | None = None,
        minimize: str | None = None,
        constraints: Constraints = None,
        final_time: tuple[float, float] | None = None,
        data: Any = None,
        store: StorePath = None,
        callbacks: Sequence[Callback | Callable[[Round], Any]] = (),
        **options: Unpack[LoopOptions],
    ) -> None:
        aim = maximize, minimize, constraints, final_time
        self._run = _run(problem, surrogate, aim, data=data, store=store, callbacks=callbacks, **options)

    @property
    def result(self) -> Optimum:
        return cast(Optimum, self._run.result)


def _run(
    problem: Problem,
    surrogate: Any,
    aim: tuple[Any, Any, Any, Any],
    *,
    goal: str = "qoi",
    Q: Any = None,
    noise: Any = 0,
    data: Any,
    store: Any,
    callbacks: Any,
    **given: Any,
) -> Run:
    system = model_of(problem, goal, Q)
    if goal != "qoi":
        raise InputError('optimize bounds the answers, so goal must be "qoi".')
    options = Options.checked(system.answers, **given)
    form = _with_chosen_inputs(standard_form(problem))
    optimised = OptimisedOde(form, aim_of(form, options.target, *aim))
    return Run(optimised, options, surrogate=surrogate, noise=noise, data=data, store=store, callbacks=callbacks)


def _with_chosen_inputs(form: StandardForm) -> StandardForm:
    """Marks the inputs that are not whole at t0 once the variables move."""
    if not (variables := form.problem.variables):
        return form
    moved = {
        name: replace(v, value=v.bounds[0] + 0.5**0.5 * (v.bounds[1] - v.bounds[0])) for name, v in variables.items()
    }
    other, terms = standard_form(replace(form.problem, variables=moved)), []
    for term, twin in zip(form.terms, other.terms, strict=True):
        z = twin.inputs(form.x0.new_full((len(form.x0),), form.t_span[0]), other.x0).reshape(-1, term.n_z)
        terms.append(replace(term, optimised=True, chosen=tuple((z != z.round()).any(0).nonzero()[:, 0].tolist())))
    return replace(form, terms=Terms(terms))
