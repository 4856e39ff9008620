"""`optimize` on generated problems, each checked with the true g in SciPy and CasADi.

    python -m experiments.optimum_study FIRST_SEED COUNT [--workers N] [--infeasible] [--results FOLDER]

A seed that has a record in the folder is not run again. A converged run passes if these are all at most 1:

- error: the worst |true answer − reported value| over its bound;
- violation: the worst true violation of a constraint over that answer's tolerance;
- shortfall: how much better the reference optimum is than the reported one, over the gap plus the objective's bound.

With --infeasible, a run passes if it is blocked with a message that names the constraint.
"""

import argparse
import json
import multiprocessing
import os
import re
import time
import traceback
import warnings
from collections import Counter
from collections.abc import Iterator
from multiprocessing.connection import wait
from pathlib import Path
from typing import Any

import numpy as np
import torch
from threadpoolctl import threadpool_limits

from adaptsurr import Optimum, optimize
from experiments.awkward_optima import TRAITS, AwkwardOptimum, awkward_optimum, infeasible_optimum
from testbed.casadi_reference import ReferenceFailure, local_optimum
from testbed.control_problem import Flight, violation

Record = dict[str, Any]

RATIOS = ("error", "violation", "shortfall")
_RESULTS = Path(__file__).parent / "results" / "optimum_study"
_TIME_LIMIT = 300  # s for a seed, with its checks
_FLIGHT_ACCURACY = 1e-10  # of SciPy's answers, which are of order one; a smaller error cannot be told from none


def run_seed(seed: int, infeasible: bool) -> Iterator[Record]:
    """The record after each stage, so that the last one tells where a run was cut off."""
    case, out_of_reach = infeasible_optimum(seed) if infeasible else (awkward_optimum(seed), None)
    record: Record = {"seed": seed, "traits": case.traits, "out_of_reach": out_of_reach}
    yield record | {"status": "cut off", "message": "optimize met the time limit, or its process died."}

    start = time.process_time()
    try:
        result = optimize(case.problem, case.truth, seed=seed, **case.options)
    except Exception as error:
        yield record | {"status": "raised", "message": repr(error), "traceback": traceback.format_exc()}
        return
    record["seconds"] = time.process_time() - start
    record |= {"status": str(result.status), "message": result.message, "queries": result.n_queries}
    if infeasible:
        yield record | {"named": bool(re.search(rf"\b{out_of_reach}\b", result.message))}
        return
    if result.status != "converged":
        yield record
        return

    unfinished = {"reference_failure": "The checks met the time limit, or raised."}
    yield record | unfinished
    record |= _flight_checks(case, result)
    yield record | unfinished
    try:
        yield record | _reference_checks(case, result)
    except ReferenceFailure as failure:
        yield record | {"reference_failure": str(failure)}


def _ratio(amount: float, allowed: float) -> float:
    if allowed == 0:
        return np.copysign(np.inf, amount) if amount else 0.0
    return amount / allowed


def _tolerance(case: AwkwardOptimum, name: str, value: float) -> float:
    """Of a scaled value, and in the same scale."""
    scale = case.units.answers[name]
    return (case.options["atol"][name] + case.options["rtol"][name] * abs(scale.physical(value))) / scale.unit


def _flight_checks(case: AwkwardOptimum, result: Optimum) -> Record:
    decision = case.units.decision(result.problem)
    flight = Flight(case.scaled, decision)
    true = flight.answers()
    errors = {}
    for name, scale in case.units.answers.items():
        answer = result.answers[name]
        error = max(abs(true[name] - scale.scaled(answer.value)) - _FLIGHT_ACCURACY, 0.0)
        errors[name] = _ratio(error, answer.bound / scale.unit)
    violations = {
        name: _ratio(violation(true[name], limits), _tolerance(case, name, true[name]))
        for name, limits in case.scaled.limits.items()
    }
    return {
        "error": float(np.max(list(errors.values()))),
        "violation": float(np.max([0.0, *violations.values()])),
        "errors": errors,
        "violations": violations,
        "domain_excess": flight.domain_excess(),
        "nodes": len(decision.nodes),
        "final_time": decision.final_time,
        "active": list(result.active),
    }


def _reference_checks(case: AwkwardOptimum, result: Optimum) -> Record:
    name = case.scaled.objective
    scale = case.units.answers[name]
    reference = local_optimum(case.scaled, case.units.decision(result.problem))
    reported = scale.scaled(result.answers[name].value)
    shortfall = case.scaled.sign * (reported - reference.objective)
    allowed = (result.gap + result.answers[name].bound) / scale.unit
    return {
        "shortfall": _ratio(shortfall, allowed),
        "distance": _ratio(abs(shortfall), allowed),
        "shortfall_over_tolerance": _ratio(shortfall, _tolerance(case, name, reported)),
        "objective": reported,
        "gap_and_bound": allowed,
        "reference": reference.objective,
        "reference_error": reference.error,
        "reference_final_time": reference.decision.final_time,
        "reference_active": reference.active,
        "reference_starts_solved": reference.starts_solved,
    }


def verdict(record: Record) -> str:
    """`wrong` is a false claim, `unsolved` is no claim, and `unchecked` is a claim with no reference to test it."""
    if record["out_of_reach"]:
        if record["status"] == "converged":
            return "wrong"
        return "pass" if record["status"] == "blocked" and record["named"] else "unsolved"
    if record["status"] != "converged":
        return "unsolved"
    if not all(record.get(ratio, 0) <= 1 for ratio in RATIOS):
        return "wrong"
    return "unchecked" if "reference_failure" in record else "pass"


def line(record: Record) -> str:
    traits = [f"{sort}={value}" for sort, value in record["traits"].items() if value not in ("none", 0)]
    parts = [f"{record['seed']} {verdict(record).upper()} [{', '.join(traits)}] {record['status']}"]
    if "queries" in record:
        parts.append(f"{record['queries']} queries, {record['seconds']:.0f} s")
    parts += [f"{key} {record[key]:.2g}" for key in (*RATIOS, "domain_excess") if key in record]
    if record.get("shortfall", 0) > 1:
        parts.append(f"which is {record['shortfall_over_tolerance']:.2g} of the tolerance")
        parts.append(f"the reference's own error is {_ratio(record['reference_error'], record['gap_and_bound']):.2g}")
    if "reference_failure" in record:
        parts.append(f"NO REFERENCE: {record['reference_failure']}")
    if record["out_of_reach"]:
        parts.append(f"out of reach: {record['out_of_reach']}")
    if record["status"] != "converged":
        parts.append(record["message"])
    return "; ".join(parts)


def _tally(records: list[Record]) -> str:
    counts = ", ".join(f"{count} {name}" for name, count in sorted(Counter(map(verdict, records)).items()))
    ended = [record for record in records if "queries" in record]
    if not ended:
        return counts
    queries, seconds = (np.median([record[key] for record in ended]) for key in ("queries", "seconds"))
    return f"{counts}; median {queries:g} queries, {seconds:.0f} s"


def summarise(records: list[Record]) -> None:
    print(f"\n{len(records)} runs: {_tally(records)}")
    print("Statuses:", dict(Counter(record["status"] for record in records)))
    for name in ("wrong", "unsolved", "unchecked"):
        if seeds := [record["seed"] for record in records if verdict(record) == name]:
            print(f"Seeds {name}: {seeds}")
    for key in (*RATIOS, "distance", "shortfall_over_tolerance", "domain_excess"):
        if measured := [record for record in records if key in record]:
            worst = max(measured, key=lambda record, key=key: record[key])
            above = sum(record[key] > 1 for record in measured)
            print(f"{key}: worst {worst[key]:.2g} (seed {worst['seed']}), above 1 in {above} of {len(measured)}")
    for sort, choices in TRAITS.items():
        for choice in dict.fromkeys(choices):
            if group := [record for record in records if record["traits"][sort] == choice]:
                print(f"  {f'{sort}={choice}':28}{_tally(group)}")


def _work(seed: int, infeasible: bool, path: Path) -> None:
    torch.set_num_threads(1)
    with threadpool_limits(1), warnings.catch_warnings(action="ignore"):
        for record in run_seed(seed, infeasible):
            path.with_suffix(".tmp").write_text(json.dumps(record, indent=1))
            path.with_suffix(".tmp").replace(path)


def run_all(paths: dict[int, Path], infeasible: bool, workers: int, time_limit: float) -> None:
    """Each seed has a process of its own, since a solver may hang or crash in compiled code."""
    waiting = [seed for seed, path in paths.items() if not path.exists()]
    running = {}
    while waiting or running:
        while waiting and len(running) < workers:
            seed = waiting.pop(0)
            partial = paths[seed].with_suffix(".partial")
            process = multiprocessing.get_context("fork").Process(
                target=_work, args=(seed, infeasible, partial), daemon=True
            )
            process.start()
            running[seed] = process, partial, time.monotonic() + time_limit
        first_deadline = min(deadline for _, _, deadline in running.values())
        ended = wait([process.sentinel for process, _, _ in running.values()], first_deadline - time.monotonic())
        for seed, (process, partial, deadline) in list(running.items()):
            if process.sentinel not in ended and time.monotonic() < deadline:
                continue
            process.kill()
            process.join()
            del running[seed]
            if not partial.exists():
                raise RuntimeError(f"The problem for seed {seed} could not be generated.")
            partial.replace(paths[seed])
            print(line(json.loads(paths[seed].read_text())), flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("first_seed", type=int)
    parser.add_argument("count", type=int)
    parser.add_argument("--workers", type=int, default=1)
    parser.add_argument("--infeasible", action="store_true")
    parser.add_argument("--results", type=Path, default=_RESULTS, help="the folder of records")
    parser.add_argument("--time-limit", type=float, default=_TIME_LIMIT, help="seconds for each seed")
    arguments = parser.parse_args()
    if arguments.workers < 1:
        parser.error("--workers must be at least 1")

    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")  # for the libraries that the solvers load later
    arguments.results.mkdir(parents=True, exist_ok=True)
    kind = "infeasible" if arguments.infeasible else "feasible"
    seeds = range(arguments.first_seed, arguments.first_seed + arguments.count)
    paths = {seed: arguments.results / f"{kind}_{seed}.json" for seed in seeds}
    run_all(paths, arguments.infeasible, arguments.workers, arguments.time_limit)
    summarise([json.loads(path.read_text()) for path in paths.values()])


if __name__ == "__main__":
    main()
