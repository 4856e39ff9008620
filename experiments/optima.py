"""Optimisation: queries and honesty, and what the alternatives need.

    python -m experiments.optima STUDY [PROBLEM=SEEDS ...]

STUDY is exact, ours, peers or xfoil. Each result is flown again in SciPy with the true g.
"""

import sys
import time
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import cache
from itertools import count
from unittest.mock import patch

import numpy as np
import torch

import adaptsurr as asr
from adaptsurr.optimisation.aim import aim_of
from adaptsurr.optimisation.collocation import Collocation
from adaptsurr.optimisation.method import Formulation
from adaptsurr.optimisation.transcription import Transcription
from adaptsurr.refinement.options import Options
from adaptsurr.statement.problem import standard_form
from testbed.designs import DESIGNS, OPTIMA, Exact
from testbed.missions import fly
from testbed.reference import TRUE_QOI

RTOL = 1e-3


def flown(problem: asr.Problem, truth: Callable, rtol: float = 1e-9) -> dict[str, float]:
    return dict(zip(problem.qoi, fly(problem, truth, rtol=rtol, steps=4).answers, strict=True))


def misses(answers: dict[str, float], aim: dict) -> float:
    """The worst constraint's violation over its tolerance."""
    limits = aim.get("constraints", {}).items()
    return max([abs(np.clip(answers[n], *ends) / answers[n] - 1) / RTOL for n, ends in limits], default=0.0)


@cache
def optimum(name: str, computed: bool = False) -> float:
    """The published one, or else ours with the exact g as the model."""
    if name in OPTIMA and not computed:
        return OPTIMA[name]
    problem, truth, aim = DESIGNS[name]()
    result = asr.optimize(problem, truth, Exact(truth), rtol=1e-4, **aim)
    assert result.status == "converged", result.message
    return flown(result.problem, truth)[result.objective]


def exact(name: str, _: int) -> None:
    print(f"{name}: {optimum(name, True):.7g}, {abs(optimum(name, True) / OPTIMA[name] - 1):.1e} from the reference")


def ours(name: str, seeds: int) -> None:
    problem, truth, aim = DESIGNS[name]()
    for seed in range(seeds):
        start = time.process_time()
        result = asr.optimize(problem, truth, seed=seed, budget=150, **aim)
        seconds, true = time.process_time() - start, flown(result.problem, truth)
        error = max(abs(true[key] - answer.value) / answer.bound for key, answer in result.answers.items())
        objective = result.answers[result.objective]
        short = abs(optimum(name) - objective.value) / (result.gap + objective.bound)
        print(
            f"{name} {seed}: {result.status}, {result.n_queries} queries, {seconds:.0f} s; error/bound {error:.2g}, "
            f"violation/tolerance {misses(true, aim):.2g}, shortfall/(gap + bound) {short:.2g}"
        )


def xfoil(name: str, _: int) -> None:
    problem, truth, aim = DESIGNS[name]()
    result = asr.optimize(problem, truth, rtol=2e-2, noise=[2e-4, 1e-3], callbacks=[asr.Progress()], **aim)
    print(f"{result.status} in {result.n_queries} calls: {result.message}")
    solver = truth.for_problem(problem)

    def persistent(z: np.ndarray) -> list[float]:
        """XFOIL fails at scattered points, and then a close neighbour stands in."""
        for tries in count():
            try:
                return solver(z + np.array([0.002 * tries, 0]))
            except asr.SimulatorError:
                if tries > 20:
                    raise

    print(f"Flown with XFOIL: {flown(result.problem, persistent, 1e-4)}. The bundled: {TRUE_QOI['glider_xfoil']}")


def peers(name: str, seeds: int) -> None:
    problem, truth, _ = DESIGNS[name]()
    if not any(variable.control for variable in problem.variables.values()):
        print(f"{name}: BoTorch {np.median([_botorch(name, seed) for seed in range(seeds)]):g}")
        return
    with patch.object(Transcription, "hessian", autospec=True, side_effect=Transcription.hessian) as iterations:
        nodes = len(_collocated(name, Exact(truth)).variables.popitem()[1].value.times)
    direct = (iterations.call_count - 1) * (2 * nodes - 1) * (1 + len(problem.domain))
    print(f"{name}: direct {direct}, SMT {np.median([_smt(name, seed) for seed in range(seeds)]):g}")


def _collocated(name: str, model: Exact) -> asr.Problem:
    """One solve on the first grid."""
    problem, _, aim = DESIGNS[name]()
    keys, form = ("maximize", "minimize", "constraints", "final_time"), standard_form(problem)
    method = Collocation(aim_of(form, Options.checked(form.answer_layout).target, *map(aim.get, keys)))
    method.use([model])
    return method.form_at(method.solve(method.starts()[0], Formulation(), warm=False).point).problem


def _smt(name: str, seed: int) -> float:
    """The first Latin hypercube whose optimum is right to RTOL. It need not meet the constraints when it is flown."""
    from smt.sampling_methods import LHS
    from smt.surrogate_models import KRG

    problem, truth, aim = DESIGNS[name]()
    for n in (round(12 * 1.4**k) for k in range(9)):
        z, models = LHS(xlimits=problem.domain.numpy(), criterion="maximin", seed=seed)(n), []
        for column in np.atleast_2d(truth(z.T)):
            models.append(KRG(theta0=[1e-2], print_global=False, seed=seed))
            models[-1].set_training_values(z, column)
            models[-1].train()
        kriging = Exact(lambda points, models=models: [model.predict_values(points.T)[:, 0] for model in models])
        with suppress(TimeoutError):  # a poor design may fly into a singularity, as by burning all its mass
            value = flown(_collocated(name, kriging), _limited(truth, 50_000), 1e-7)[aim["maximize"]]
            if abs(value / optimum(name) - 1) < RTOL:
                return n
    return np.inf


def _limited(truth: Callable, most: int) -> Callable:
    calls = count()

    def limited(z: np.ndarray) -> object:
        if next(calls) > most:
            raise TimeoutError
        return truth(z)

    return limited


def _botorch(name: str, seed: int) -> float:
    """Calls of g until expected improvement, on whole simulations at SciPy's rtol=1e-4, is within RTOL."""
    from botorch.acquisition import LogExpectedImprovement
    from botorch.fit import fit_gpytorch_mll
    from botorch.models import SingleTaskGP
    from botorch.optim import optimize_acqf
    from gpytorch.mlls import ExactMarginalLogLikelihood

    (problem, truth, aim), calls = DESIGNS[name](), count()

    def simulate(p: torch.Tensor) -> float:
        pairs = zip(problem.variables.items(), p.tolist(), strict=True)
        chosen = {key: replace(v, value=np.interp(share, [0, 1], v.bounds)) for (key, v), share in pairs}
        return flown(replace(problem, variables=chosen), lambda z: truth(z) + 0 * next(calls), 1e-4)[aim["maximize"]]

    torch.manual_seed(seed)
    p = torch.quasirandom.SobolEngine(n := len(problem.variables), True, seed).draw(2 * n + 1, dtype=torch.float64)
    y = [simulate(point) for point in p]
    while max(y) < (1 - RTOL) * optimum(name) and len(y) < 60:
        model = SingleTaskGP(p, torch.tensor(y)[:, None])
        fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
        new, _ = optimize_acqf(LogExpectedImprovement(model, max(y)), p.new_tensor([[0] * n, [1] * n]), 1, 4, 64)
        p, y = torch.cat([p, new]), [*y, simulate(new[0])]
    return next(calls)


STUDIES = {
    exact: dict.fromkeys(OPTIMA, 1),
    ours: {"batch": 10, "goddard": 5, "shuttle": 5, "cannon": 15, "tram": 10, "drug": 15},
    peers: {"batch": 1, "goddard": 1, "shuttle": 1, "cannon": 3},
    xfoil: {"soaring": 1},
}

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    study = next(study for study in STUDIES if study.__name__ == sys.argv[1])
    for name, seeds in (dict(part.split("=") for part in sys.argv[2:]) or STUDIES[study]).items():
        study(name, int(seeds))
