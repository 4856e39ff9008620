"""How time and memory grow with a problem's size, and how they compare with the same work by hand in SciPy.

    python -m experiments.scaling [STUDY ...]

Results are ratios within one run, so that they depend little on the machine. A time is the best of up to three. Each
measurement of memory has a process of its own, and is the growth of the peak resident size over one call.
"""

import dataclasses
import multiprocessing
import sys
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any, NamedTuple

import numpy as np

import adaptsurr as asr
from adaptsurr.problems import glide, hodgkin_huxley, hypersonic, reentry, tube
from experiments.measuring import peak_mib, with_cpu_seconds
from testbed import by_hand, many_cells
from testbed.reference import TRUE_QOI, bundled, direct_solve

_RTOL = 1e-3  # that `refine` works to by default, and that the tests ask of our bounds
_USUAL_SCIPY_RTOL = 1e-8
_REFERENCE_RTOL = 1e-7  # far below that, and still quick enough for every scenario
# The tolerances among which SciPy is given the cheapest that is accurate enough.
_BY_HAND_RTOLS = np.logspace(-3, -10, 8)
_DIRECT_RTOLS = np.logspace(-2, -6, 9)
_TIMINGS = 3  # of which the best is taken
_SCENARIOS = 100
_CELLS = 500
_TABLE_ROWS = (300, 3000, 30_000)
_BATCH = 4
_BATCH_SEEDS = 3
_QUERY_SECONDS = 1
_PROCESSES = multiprocessing.get_context("forkserver")

Job = Callable[[], Callable]  # sets a problem up, and returns the call to be measured


class Usage(NamedTuple):
    seconds: float
    growth_mib: float  # of the peak, from before the job was set up
    peak_mib: float


class _TableRun(NamedTuple):
    status: str
    queries: int
    error_over_bound: float
    round_seconds: float
    peak_mib: float


def against_scipy() -> None:
    """Time `analyze` against the same bound by hand, at a usual tolerance and at the loosest that is right."""
    for name in ("zermelo", "hypersonic", "hodgkin_huxley"):
        module = bundled(name)
        analyze = partial(asr.analyze, module.problem(), module.perturbed(by_hand.SIZE))
        bound = analyze().qoi_bound
        loosest = next(rtol for rtol in _BY_HAND_RTOLS if abs(by_hand.qoi_bound(name, rtol) / bound - 1) < _RTOL)
        ours = _best_seconds(analyze)
        at_usual = _best_seconds(partial(by_hand.qoi_bound, name, _USUAL_SCIPY_RTOL))
        at_loosest = _best_seconds(partial(by_hand.qoi_bound, name, loosest))
        print(
            f"{name}: analyze {ours:.2f} s, {ours / at_usual:.1f}× SciPy at rtol={_USUAL_SCIPY_RTOL:g}, "
            f"{ours / at_loosest:.1f}× SciPy at its loosest, {loosest:g}"
        )


def bracket() -> None:
    """Time the bracket of the trajectory's worst error against `analyze`, and on a finer mesh."""
    analyze = partial(asr.analyze, hodgkin_huxley.problem(), hodgkin_huxley.perturbed(by_hand.SIZE))
    ratio = _best_seconds(analyze().trajectory_bound) / _best_seconds(analyze)
    print(f"hodgkin_huxley: the bracket takes {ratio:.2f}× analyze")
    _compare("the bracket on 10× the intervals", partial(_bracket_job, 2000), partial(_bracket_job, 20_000))


def long_span() -> None:
    """Measure `analyze` on a neuron that spikes for ten times as long."""
    _compare("analyze on 10× the span", partial(_span_job, 50), partial(_span_job, 500))


def ensemble() -> None:
    """Refine one surrogate for many reentries, against a direct solve of each."""
    problem = reentry.problem(_SCENARIOS)
    result = asr.refine(problem, reentry.truth)
    exact = [direct_solve(problem, reentry.truth, x0, method="RK45", rtol=_REFERENCE_RTOL)[0] for x0 in problem.x0]
    ratios = np.abs(result.qoi.numpy() - np.array(exact)) / result.bound.numpy()
    direct = min(_direct_calls(method, rtol) for method in ("RK23", "RK45", "LSODA") for rtol in _DIRECT_RTOLS)
    saving = _SCENARIOS * direct / result.n_queries
    print(f"{_SCENARIOS} scenarios: {result.status} in {result.n_queries} queries, {saving:.0f}× fewer")
    print(f"than {_SCENARIOS} solves of {direct}; ", end="")
    print(f"the bound held for {(ratios <= 1).sum()}, at worst {ratios.max():.2f} of it")
    for_all = _best_seconds(partial(asr.analyze, problem, result.model))
    for_one = _best_seconds(partial(asr.analyze, reentry.problem(), result.model))
    print(f"analyze on {_SCENARIOS} scenarios takes {for_all / for_one:.1f}× one")


def _direct_calls(method: str, rtol: float) -> float:
    """Return the calls of a direct solve of reentry, or infinity if it is less accurate than ours has to be."""
    qoi, solution = direct_solve(reentry.problem(), reentry.truth, method=method, rtol=rtol, dense=False)
    return solution.nfev if abs(qoi / TRUE_QOI["reentry"] - 1) < _RTOL else np.inf


def cells() -> None:
    """Measure `analyze` on discretised PDEs, against their adjoints by hand, and on ten times the cells."""
    problems = {"tube": (_tube_job, many_cells.tube_by_hand), "slab": (_slab_job, many_cells.slab_by_hand)}
    for name, (job, in_scipy) in problems.items():
        usage = _in_own_process(_measure, partial(job, _CELLS), timings=1)
        ratio = usage.seconds / _best_seconds(partial(in_scipy, _CELLS))
        print(
            f"{name}, {_CELLS} cells: analyze {usage.seconds:.1f} s, {ratio:.1f}× SciPy by hand, "
            f"a peak of {usage.peak_mib:.0f} MiB"
        )
    more = 10 * _CELLS
    _compare(f"slab, {more:,} cells over {_CELLS}", partial(_slab_job, _CELLS), partial(_slab_job, more), timings=1)


def memory() -> None:
    """Measure the peak memory of a whole run."""
    usage = _in_own_process(_measure, _glide_job, timings=1)
    print(f"refining glide: a peak of {usage.peak_mib:.0f} MiB")


def batches() -> None:
    """Compare parallel queries of a slow g with serial ones, in queries and in time by the clock."""
    totals = {batch: np.zeros(2) for batch in (1, _BATCH)}
    for seed in range(_BATCH_SEEDS):
        for batch in totals:
            totals[batch] += _queries_and_seconds(batch, seed)
    queries, seconds = totals[_BATCH] / totals[1]
    print(
        f"glide at {_QUERY_SECONDS} s a query, {_BATCH_SEEDS} seeds: "
        f"batch={_BATCH} takes {queries:.2f}× the queries and {seconds:.2f}× the time"
    )


def _queries_and_seconds(batch: int, seed: int) -> tuple[int, float]:
    def slow_truth(z: np.ndarray) -> list[float]:
        time.sleep(_QUERY_SECONDS)
        return glide.truth(z)

    start = time.perf_counter()
    with ThreadPoolExecutor(batch) as executor:
        result = asr.refine(glide.problem(), slow_truth, batch=batch, executor=executor, seed=seed)
    assert result.status == "converged"
    return result.n_queries, time.perf_counter() - start


def tables() -> None:
    """Refine glide from ever larger tables of random points all over its domain."""
    runs = {}
    fewest = _TABLE_ROWS[0]
    for rows in _TABLE_ROWS:
        run = _in_own_process(_refine_from_table, rows)
        runs[rows] = run
        slowdown = run.round_seconds / runs[fewest].round_seconds
        print(
            f"{rows} rows: {run.status} in {run.queries} queries, error/bound {run.error_over_bound:.2g}, "
            f"a peak of {run.peak_mib:.0f} MiB, "
            f"a round takes {slowdown:.1f}× that of {fewest} ({run.round_seconds:.1f} s)"
        )


def _refine_from_table(rows: int) -> _TableRun:
    problem = glide.problem()
    low, high = problem.domain.T.numpy()
    z = np.random.default_rng(0).uniform(low, high, (rows, len(low)))
    y = [glide.truth(point) for point in z]
    result, seconds = with_cpu_seconds(asr.refine, problem, glide.truth, data=(z, y))
    return _TableRun(
        status=result.status,
        queries=result.n_queries,
        error_over_bound=abs(result.qoi - TRUE_QOI["glide"]) / result.bound,
        round_seconds=seconds / len(result.rounds),
        peak_mib=peak_mib(),
    )


def _bracket_job(panels: int) -> Callable:
    return asr.analyze(hypersonic.problem(), hypersonic.perturbed(by_hand.SIZE), panels=panels).trajectory_bound


def _span_job(final_time: float) -> Callable:
    problem = dataclasses.replace(hodgkin_huxley.problem(), t_span=(0, final_time))
    return partial(asr.analyze, problem, hodgkin_huxley.perturbed(by_hand.SIZE))


def _tube_job(n_cells: int) -> Callable:
    return partial(asr.analyze, tube.problem(n_cells), many_cells.tube_model())


def _slab_job(n_cells: int) -> Callable:
    return partial(asr.analyze, many_cells.slab(n_cells), many_cells.slab_model())


def _glide_job() -> Callable:
    return partial(asr.refine, glide.problem(), glide.truth)


def _compare(label: str, small_job: Job, large_job: Job, timings: int = _TIMINGS) -> None:
    small = _in_own_process(_measure, small_job, timings)
    large = _in_own_process(_measure, large_job, timings)
    print(
        f"{label}: {large.seconds / small.seconds:.1f}× the time ({small.seconds:.2f} to {large.seconds:.2f} s), "
        f"{large.growth_mib / small.growth_mib:.1f}× the memory ({small.growth_mib:.0f} to {large.growth_mib:.0f} MiB)"
    )


def _in_own_process(function: Callable, *arguments: Any, **options: Any) -> Any:
    with _PROCESSES.Pool(1) as pool:
        return pool.apply(function, arguments, options)


def _measure(job: Job, timings: int) -> Usage:
    """Return the best time of the job's call, and the memory of its first."""
    warm_up = _span_job(final_time=1)
    warm_up().trajectory_bound()  # loads the libraries
    peak_before = peak_mib()
    call = job()
    first_seconds = _best_seconds(call, timings=1)
    peak = peak_mib()
    return Usage(min(first_seconds, _best_seconds(call, timings - 1)), peak - peak_before, peak)


def _best_seconds(function: Callable, timings: int = _TIMINGS) -> float:
    return min((with_cpu_seconds(function)[1] for _ in range(timings)), default=np.inf)


STUDIES = {
    study.__name__: study for study in (against_scipy, bracket, long_span, ensemble, cells, memory, batches, tables)
}


def main() -> None:
    _PROCESSES.Pool(1).terminate()  # starts the fork server now, since a child inherits its parent's peak
    np.seterr(all="ignore")  # a loose solve tries states that overflow
    for name in sys.argv[1:] or STUDIES:
        STUDIES[name]()


if __name__ == "__main__":
    main()
