"""The studies of optimisation, and their command. Each study takes a problem's name and a number of seeds."""

import sys
import warnings
from collections.abc import Callable
from contextlib import suppress

import numpy as np

import adaptsurr as asr
from experiments.measuring import with_cpu_seconds
from experiments.optima.peers import botorch_calls, collocation_calls, smt_calls
from experiments.optima.references import RTOL, computed_optimum, true_answers, true_optimum
from testbed.designs import DESIGNS, OPTIMA
from testbed.reference import TRUE_QOI

_BUDGET = 150

# XFOIL is rough, so it is given noise on the lift and the drag, and loose tolerances.
_XFOIL_NOISE = [2e-4, 1e-3]
_XFOIL_RTOL = 2e-2
_XFOIL_SIMULATION_RTOL = 1e-4
_XFOIL_NUDGE = 0.002  # degrees of angle of attack, from a point that fails to the next that is tried
_XFOIL_NUDGES = 21  # after which the failure is taken to be no scattered one


def exact(name: str, seeds: int) -> None:
    optimum = computed_optimum(name)
    print(f"{name}: {optimum:.7g}, {abs(optimum / OPTIMA[name] - 1):.1e} from the reference")


def ours(name: str, seeds: int) -> None:
    problem, truth, aim = DESIGNS[name]()
    for seed in range(seeds):
        result, seconds = with_cpu_seconds(asr.optimize, problem, truth, seed=seed, budget=_BUDGET, **aim)
        true = true_answers(result.problem, truth)
        error = max(abs(true[key] - answer.value) / answer.bound for key, answer in result.answers.items())
        violation = _worst_relative_violation(true, aim.get("constraints", {})) / RTOL
        objective = result.answers[result.objective]
        shortfall = abs(true_optimum(name) - objective.value) / (result.gap + objective.bound)
        print(
            f"{name} {seed}: {result.status}, {result.n_queries} queries, {seconds:.0f} s; error/bound {error:.2g}, "
            f"violation/tolerance {violation:.2g}, shortfall/(gap + bound) {shortfall:.2g}"
        )


def _worst_relative_violation(answers: dict[str, float], constraints: dict[str, tuple]) -> float:
    violations = [abs(np.clip(answers[name], *limits) / answers[name] - 1) for name, limits in constraints.items()]
    return max(violations, default=0.0)


def peers(name: str, seeds: int) -> None:
    variables = DESIGNS[name]().problem.variables.values()
    if any(variable.control for variable in variables):
        direct = collocation_calls(name)
        print(f"{name}: direct {direct}, SMT {np.median([smt_calls(name, seed) for seed in range(seeds)]):g}")
    else:
        print(f"{name}: BoTorch {np.median([botorch_calls(name, seed) for seed in range(seeds)]):g}")


def xfoil(name: str, seeds: int) -> None:
    problem, truth, aim = DESIGNS[name]()
    result = asr.optimize(problem, truth, rtol=_XFOIL_RTOL, noise=_XFOIL_NOISE, callbacks=[asr.Progress()], **aim)
    print(f"{result.status} in {result.n_queries} calls: {result.message}")
    true = true_answers(result.problem, _with_retries(truth.for_problem(problem)), _XFOIL_SIMULATION_RTOL)
    print(f"Flown with XFOIL: {true}. The bundled: {TRUE_QOI['glider_xfoil']}")


def _with_retries(solver: Callable) -> Callable:
    """Return XFOIL with a close neighbour standing in at the scattered points where it fails."""
    nudge = np.array([_XFOIL_NUDGE, 0])

    def retrying(z: np.ndarray) -> list[float]:
        for nudges in range(_XFOIL_NUDGES):
            with suppress(asr.SimulatorError):
                return solver(z + nudges * nudge)
        return solver(z + _XFOIL_NUDGES * nudge)

    return retrying


# Each study, with its default problems and the number of seeds for each.
STUDIES = {
    "exact": (exact, dict.fromkeys(OPTIMA, 1)),
    "ours": (ours, {"batch": 10, "goddard": 5, "shuttle": 5, "cannon": 15, "tram": 10, "drug": 15}),
    "peers": (peers, {"batch": 1, "goddard": 1, "shuttle": 1, "cannon": 3}),
    "xfoil": (xfoil, {"soaring": 1}),
}


def main() -> None:
    warnings.simplefilter("ignore")
    study, default_seeds = STUDIES[sys.argv[1]]
    asked_seeds = dict(argument.split("=") for argument in sys.argv[2:])
    for name, seeds in (asked_seeds or default_seeds).items():
        study(name, int(seeds))


if __name__ == "__main__":
    main()
