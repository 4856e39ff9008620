"""`optimize` and `Optimization`: the refinement loop, with an optimum in each round."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from typing import Any, Unpack, cast

from adaptsurr.form import Form
from adaptsurr.model import Surrogate
from adaptsurr.optimisation.aim import aim_of
from adaptsurr.optimisation.optimum import Optimum
from adaptsurr.optimisation.planner import OptimumPlanner
from adaptsurr.refinement.loop import Refinement
from adaptsurr.refinement.options import LoopOptions
from adaptsurr.refinement.result import Callback, Round
from adaptsurr.refinement.run import Run
from adaptsurr.refinement.runner import dispatchers_for, drive
from adaptsurr.simulators.evaluation import Truth
from adaptsurr.statement.problem import Problem, form_of
from adaptsurr.storage.store import StorePath
from adaptsurr.surrogates.gaussian_process import GaussianProcess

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
    dispatchers = dispatchers_for(form_of(problem), truth, executor, timeout)
    aim = maximize, minimize, constraints, final_time
    run = _run(problem, surrogate, aim, data=data, store=store, callbacks=callbacks, **options)
    return cast(Optimum, drive(run, dispatchers, retry))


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


def _run(problem: Problem, surrogate: Any, aim: tuple[Any, Any, Any, Any], **options: Any) -> Run:
    form = _with_chosen_inputs(form_of(problem))
    return Run(form, surrogate, lambda checked: OptimumPlanner(aim_of(form, checked, *aim)), **options)


def _with_chosen_inputs(form: Form) -> Form:
    """Marks the inputs that are not whole at t0 once the variables move."""
    if not (variables := form.problem.variables):
        return form
    moved = {
        name: replace(v, value=v.bounds[0] + 0.5**0.5 * (v.bounds[1] - v.bounds[0])) for name, v in variables.items()
    }
    other, terms = form_of(replace(form.problem, variables=moved)), []
    for term, twin in zip(form.terms, other.terms, strict=True):
        z = twin.inputs(form.x0.new_full((len(form.x0),), form.t_span[0]), other.x0).reshape(-1, term.n_z)
        terms.append(replace(term, optimised=True, chosen=tuple((z != z.round()).any(0).nonzero()[:, 0].tolist())))
    return replace(form, terms=tuple(terms))
