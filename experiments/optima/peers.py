"""The calls of g that other ways to optimise need. Each is told the true optimum, and stops once it is within RTOL."""

from collections.abc import Callable
from dataclasses import replace
from itertools import count
from unittest.mock import patch

import numpy as np
import torch

import adaptsurr as asr
from adaptsurr.optimisation.collocation.direct_collocation import DirectCollocation
from adaptsurr.optimisation.collocation.transcription import Transcription
from adaptsurr.optimisation.ode_family import OdeFamily
from adaptsurr.optimisation.search.method import Formulation
from adaptsurr.optimisation.specification import Specification
from adaptsurr.refinement.options import Options
from adaptsurr.statement.problem import standard_form
from experiments.benchmark.peers import SIZE_GROWTH
from experiments.measuring import TimedFunction
from experiments.optima.references import RTOL, true_answers, true_optimum
from testbed.designs import DESIGNS, Exact

_KRIGING_SIZES = [round(12 * SIZE_GROWTH**k) for k in range(9)]  # from 12 to 177 points
_CHECK_RTOL = 1e-7  # of the simulation that judges a design: far below RTOL
_MOST_CHECK_CALLS = 50_000  # a poor design may fly into a singularity, as by burning all its mass

_SIMULATION_RTOL = RTOL / 10  # of BoTorch's simulations, whose calls count against it
_MOST_SIMULATIONS = 60
# For the search of the acquisition's maximum. More would find it more surely, and take longer.
_RESTARTS = 4
_RAW_SAMPLES = 64


def collocation_calls(name: str) -> int:
    """Return the calls of one collocation on the true g, with its first derivatives by forward differences."""
    problem, truth, _ = DESIGNS[name]()
    with patch.object(Transcription, "hessian", autospec=True, side_effect=Transcription.hessian) as hessian:
        solved = _collocated(name, Exact(truth))
    iterations = hessian.call_count - 1
    control = list(solved.variables.values())[-1].value
    nodes_and_middles = 2 * len(control.times) - 1
    calls_per_point = 1 + len(problem.domain)
    return iterations * nodes_and_middles * calls_per_point


def _collocated(name: str, model: Exact) -> asr.Problem:
    """Return the problem set to the optimum of one solve on the first grid."""
    problem, _, aim = DESIGNS[name]()
    form = standard_form(problem)
    target = Options.checked(form.answer_layout).target
    stated = {key: aim.get(key) for key in ("maximize", "minimize", "constraints")}
    specification = Specification.checked(form.answer_layout, target, **stated)
    method = DirectCollocation(specification, OdeFamily(form, aim.get("final_time")))
    method.use_surrogates([model])
    solution = method.solve(method.starts()[0], Formulation(), warm=False)
    return method.form_at(solution.point).problem


def smt_calls(name: str, seed: int) -> float:
    """Return the size of the first Latin hypercube on whose kriging the optimum is right.

    That optimum need not meet the constraints when it is simulated with the true g.
    """
    from experiments.kriging import Kriging, latin_hypercube

    problem, truth, aim = DESIGNS[name]()
    for size in _KRIGING_SIZES:
        z = latin_hypercube(problem.domain.numpy(), size, seed)
        kriging = Kriging(z, np.atleast_2d(truth(z.T)).T, seed)
        solved = _collocated(name, Exact(kriging.at_columns))
        try:
            answers = true_answers(solved, _with_call_limit(truth), _CHECK_RTOL)
        except TimeoutError:
            continue
        if abs(answers[aim["maximize"]] / true_optimum(name) - 1) < RTOL:
            return size
    return np.inf


def _with_call_limit(truth: Callable) -> Callable:
    calls = count()

    def limited(z: np.ndarray) -> object:
        if next(calls) > _MOST_CHECK_CALLS:
            raise TimeoutError
        return truth(z)

    return limited


def botorch_calls(name: str, seed: int) -> int:
    """Return the calls of g that expected improvement needs, when each of its samples is a whole simulation."""
    from botorch.acquisition import LogExpectedImprovement
    from botorch.fit import fit_gpytorch_mll
    from botorch.models import SingleTaskGP
    from botorch.optim import optimize_acqf
    from gpytorch.mlls import ExactMarginalLogLikelihood

    problem, truth, aim = DESIGNS[name]()
    counted_truth = TimedFunction(truth)

    def objective(shares: torch.Tensor) -> float:
        return true_answers(_set_to_shares(problem, shares), counted_truth, _SIMULATION_RTOL)[aim["maximize"]]

    torch.manual_seed(seed)
    n_u = len(problem.variables)
    points = torch.quasirandom.SobolEngine(n_u, scramble=True, seed=seed).draw(2 * n_u + 1, dtype=torch.float64)
    unit_cube = points.new_tensor([[0] * n_u, [1] * n_u])
    values = [objective(point) for point in points]
    while max(values) < (1 - RTOL) * true_optimum(name) and len(values) < _MOST_SIMULATIONS:
        model = SingleTaskGP(points, torch.tensor(values)[:, None])
        fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
        improvement = LogExpectedImprovement(model, max(values))
        query, _ = optimize_acqf(improvement, unit_cube, q=1, num_restarts=_RESTARTS, raw_samples=_RAW_SAMPLES)
        points = torch.cat([points, query])
        values.append(objective(query[0]))
    return counted_truth.calls


def _set_to_shares(problem: asr.Problem, shares: torch.Tensor) -> asr.Problem:
    """Return the problem with each parameter at its share of the way from its lower bound to its upper."""
    variables = {
        name: replace(variable, value=np.interp(share, [0, 1], variable.bounds))
        for (name, variable), share in zip(problem.variables.items(), shares.tolist(), strict=True)
    }
    return replace(problem, variables=variables)
