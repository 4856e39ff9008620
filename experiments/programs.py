"""How `Program`s fare: their queries and reruns, and their true error beside the bound.

The true answer is that of the same program on the true g. Run it as

    python -m experiments.programs generated FIRST_SEED COUNT
    python -m experiments.programs named [NAME ...] [--seeds N]
    python -m experiments.programs both_ways

`both_ways` writes five ODEs as a `Problem` and as a `Program`, and compares the bounds, the queries and our own time.
"""

import argparse
import time
from collections import Counter
from collections.abc import Callable
from statistics import median
from typing import Any

import numpy as np

import adaptsurr as asr
from experiments.measuring import Record, TimedFunction
from testbed.cases import case
from testbed.programs.direct import run_directly
from testbed.programs.generator import generated_program
from testbed.programs.named import NAMED_PROGRAMS, in_solve_ivp

_BOTH_WAYS = ("zermelo", "hypersonic", "glide", "van_der_pol", "arrhenius", "pump")


def measured_run(program: asr.Program, truth: Callable, exact: np.ndarray, **options: Any) -> Record:
    timed = TimedFunction(truth)
    start = time.perf_counter()
    try:
        result = asr.refine(program, timed, **options)
    except asr.AdaptsurrError as error:
        return {"status": type(error).__name__, "message": str(error)}
    return {
        "status": str(result.status),
        "message": result.message,
        "queries": result.n_queries,
        "reruns": result.n_reruns,
        "error_over_bound": float(np.max(np.abs(np.asarray(result.qoi) - exact) / np.asarray(result.bound))),
        "program_seconds": result.rerun_seconds,
        "own_seconds": time.perf_counter() - start - result.rerun_seconds - timed.seconds,
    }


def describe(record: Record) -> str:
    if "queries" not in record:
        return f"{record['status']}: {record['message']}"
    line = (
        f"{record['status']}, {record['queries']} queries, {record['reruns']} reruns, error/bound "
        f"{record['error_over_bound']:.2f}, {record['program_seconds']:.1f} s in the program and "
        f"{record['own_seconds']:.1f} s outside"
    )
    return line if record["status"] == "converged" else f"{line}. {record['message']}"


def generated(first_seed: int, count: int) -> None:
    records = []
    for seed in range(first_seed, first_seed + count):
        program, truth, answers, rtol, traits = generated_program(seed)
        records.append(measured_run(program, truth, answers, rtol=rtol, seed=seed))
        print(seed, *traits.values(), f"rtol={rtol}:", describe(records[-1]), flush=True)

    converged = [record for record in records if record["status"] == "converged"]
    ratios = [record["error_over_bound"] for record in converged]
    print(dict(Counter(record["status"] for record in records)))
    print(f"Outside the bound: {sum(ratio > 1 for ratio in ratios)}. Largest error/bound: {max(ratios):.2f}.")
    print(f"Median queries: {median(record['queries'] for record in converged)}.")
    print(f"Median reruns for each query: {median(r['reruns'] / r['queries'] for r in converged):.1f}.")


def named(names: list[str], seeds: int) -> None:
    for name in names or NAMED_PROGRAMS:
        program, truth = NAMED_PROGRAMS[name]()
        direct = run_directly(program, truth)
        print(f"{name}: {direct.answers} from {direct.n_calls} calls")
        for seed in range(seeds):
            print(f"  seed {seed}:", describe(measured_run(program, truth, direct.answers, seed=seed)), flush=True)


def both_ways() -> None:
    for name in _BOTH_WAYS:
        ode = case(name, seed=0)
        program = in_solve_ivp(ode.problem, rtol=1e-6, atol=1e-9)
        start = time.perf_counter()
        as_problem = asr.refine(ode.problem, ode.truth)
        seconds = time.perf_counter() - start
        ratio = asr.analyze(program, as_problem.model).qoi_bound / as_problem.analysis.qoi_bound
        as_program = measured_run(program, ode.truth, run_directly(program, ode.truth).answers)
        print(
            f"{name}: bounds in the ratio {ratio:.2f}. As a Problem, {as_problem.n_queries} queries in {seconds:.1f} s."
        )
        print("  As a Program:", describe(as_program), flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    studies = parser.add_subparsers(required=True)
    of_generated = studies.add_parser("generated")
    of_generated.add_argument("first_seed", type=int)
    of_generated.add_argument("count", type=int)
    of_generated.set_defaults(study=generated)
    of_named = studies.add_parser("named")
    of_named.add_argument("names", nargs="*")
    of_named.add_argument("--seeds", type=int, default=1)
    of_named.set_defaults(study=named)
    studies.add_parser("both_ways").set_defaults(study=both_ways)
    arguments = vars(parser.parse_args())
    arguments.pop("study")(**arguments)


if __name__ == "__main__":
    main()
