"""One seed's run, and the checks of its result with the true g. Every check is in the scaled variables."""

import re
import traceback
from collections.abc import Iterator

import numpy as np

from adaptsurr import Optimum, optimize
from experiments.measuring import Record, with_cpu_seconds
from testbed.optimal_control.awkward_optima import AwkwardOptimum, awkward_optimum, infeasible_optimum
from testbed.optimal_control.casadi_reference import ReferenceFailure, local_optimum
from testbed.optimal_control.control_problem import Trajectory, violation

_SIMULATION_ACCURACY = 1e-10  # of SciPy's answers, which are of order one; a smaller error cannot be told from none


def run_seed(seed: int, infeasible: bool) -> Iterator[Record]:
    """Yield the record after each stage, so that the last one tells where a run was cut off."""
    if infeasible:
        case, out_of_reach = infeasible_optimum(seed)
    else:
        case = awkward_optimum(seed)
        out_of_reach = None
    record: Record = {"seed": seed, "traits": case.traits, "out_of_reach": out_of_reach}
    yield record | {"status": "cut off", "message": "optimize met the time limit, or its process died."}

    try:
        result, seconds = with_cpu_seconds(optimize, case.problem, case.truth, seed=seed, **case.options)
    except Exception as error:
        yield record | {"status": "raised", "message": repr(error), "traceback": traceback.format_exc()}
        return
    record["seconds"] = seconds
    record |= {"status": str(result.status), "message": result.message, "queries": result.n_queries}
    if infeasible:
        yield record | {"named": bool(re.search(rf"\b{out_of_reach}\b", result.message))}
        return
    if result.status != "converged":
        yield record
        return

    unfinished = {"reference_failure": "The checks met the time limit, or raised."}
    yield record | unfinished
    record |= _simulation_checks(case, result)
    yield record | unfinished
    try:
        yield record | _reference_checks(case, result)
    except ReferenceFailure as failure:
        yield record | {"reference_failure": str(failure)}


def ratio(amount: float, allowed: float) -> float:
    """Return amount / allowed, where nothing is within an allowance of nothing."""
    if allowed == 0:
        return np.copysign(np.inf, amount) if amount else 0.0
    return amount / allowed


def _tolerance(case: AwkwardOptimum, name: str, value: float) -> float:
    """Return the tolerance of an answer at a scaled value, in the same scale."""
    scale = case.units.answers[name]
    return (case.options["atol"][name] + case.options["rtol"][name] * abs(scale.physical(value))) / scale.unit


def _simulation_checks(case: AwkwardOptimum, result: Optimum) -> Record:
    """Simulate the result in SciPy, and return its true errors and violations over what they may be."""
    decision = case.units.decision(result.problem)
    trajectory = Trajectory(case.scaled, decision)
    true = trajectory.answers()
    errors = {}
    for name, scale in case.units.answers.items():
        answer = result.answers[name]
        error = max(abs(true[name] - scale.scaled(answer.value)) - _SIMULATION_ACCURACY, 0.0)
        errors[name] = ratio(error, answer.bound / scale.unit)
    violations = {
        name: ratio(violation(true[name], limits), _tolerance(case, name, true[name]))
        for name, limits in case.scaled.limits.items()
    }
    return {
        "error": float(np.max(list(errors.values()))),
        "violation": float(np.max([0.0, *violations.values()])),
        "errors": errors,
        "violations": violations,
        "domain_excess": trajectory.domain_excess(),
        "nodes": len(decision.nodes),
        "final_time": decision.final_time,
        "active": list(result.active),
    }


def _reference_checks(case: AwkwardOptimum, result: Optimum) -> Record:
    """Return how the result compares with CasADi's optimum beside it. "distance" is the shortfall of either sign."""
    name = case.scaled.objective
    scale = case.units.answers[name]
    reference = local_optimum(case.scaled, case.units.decision(result.problem))
    reported = scale.scaled(result.answers[name].value)
    shortfall = case.scaled.sign * (reported - reference.objective)
    allowed = (result.gap + result.answers[name].bound) / scale.unit
    return {
        "shortfall": ratio(shortfall, allowed),
        "distance": ratio(abs(shortfall), allowed),
        "shortfall_over_tolerance": ratio(shortfall, _tolerance(case, name, reported)),
        "objective": reported,
        "gap_and_bound": allowed,
        "reference": reference.objective,
        "reference_error": reference.error,
        "reference_final_time": reference.decision.final_time,
        "reference_active": reference.active,
        "reference_starts_solved": reference.starts_solved,
    }
