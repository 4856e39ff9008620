"""Time and memory, as ratios within one run.

    python -m experiments.scaling [NAME ...]

Each measurement has a process of its own. A time is the best of up to three, and memory is the growth of the peak
resident size over one call.
"""

import dataclasses
import multiprocessing
import resource
import sys
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import numpy as np

import adaptsurr as asr
from adaptsurr.problems import glide, hodgkin_huxley, reentry
from experiments import by_hand
from testbed import many_cells
from testbed.reference import TRUE_QOI, bundled, direct_solve


def against_scipy() -> None:
    for name in ("zermelo", "hypersonic", "hodgkin_huxley"):
        module = bundled(name)
        ours = partial(asr.analyze, module.problem(), module.perturbed(0.01))
        bound = ours().qoi_bound
        # The loosest tolerance at which SciPy has the bound to the 1e-3 that the tests ask of us.
        theirs = next(
            solve
            for solve in (partial(by_hand.bound, name, rtol) for rtol in np.logspace(-3, -10, 8))
            if abs(solve() / bound - 1) < 1e-3
        )
        standard = partial(by_hand.bound, name, 1e-8)
        times = [_seconds(function) for function in (ours, standard, theirs)]
        print(f"{name}: analyze {times[0]:.2f} s, {times[0] / times[1]:.1f}× SciPy at rtol=1e-8, ", end="")
        print(f"{times[0] / times[2]:.1f}× SciPy at its loosest, {theirs.args[1]:g}")


def bracket() -> None:
    problem, model = hodgkin_huxley.problem(), hodgkin_huxley.perturbed(0.01)
    ratio = _seconds(asr.analyze(problem, model).trajectory_bound) / _seconds(partial(asr.analyze, problem, model))
    print(f"hodgkin_huxley: the bracket takes {ratio:.2f}× analyze")
    _compare("the bracket on 10× the intervals", _bracket_job, 2000, 20_000)


def long_span() -> None:
    _compare("analyze on 10× the span", _span_job, 50, 500)


def ensemble() -> None:
    problem = reentry.problem(100)
    result = asr.refine(problem, reentry.truth)
    exact = np.array([direct_solve(problem, reentry.truth, x0, "RK45", 1e-7)[0] for x0 in problem.x0])
    ratios = np.abs(result.qoi.numpy() - exact) / result.bound.numpy()
    direct = min(_direct_calls(method, rtol) for method in ("RK23", "RK45", "LSODA") for rtol in np.logspace(-2, -6, 9))
    print(f"100 scenarios: {result.status} in {result.n_queries} queries, {100 * direct / result.n_queries:.0f}× fewer")
    print(f"than 100 solves of {direct}; the bound held for {(ratios <= 1).sum()}, at worst {ratios.max():.2f} of it")
    many, one = (_seconds(partial(asr.analyze, p, result.model)) for p in (problem, reentry.problem()))
    print(f"analyze on 100 scenarios takes {many / one:.1f}× one")


def cells() -> None:
    for name, by_scipy in (("tube", many_cells.tube_by_hand), ("slab", many_cells.slab_by_hand)):
        seconds, _, peak = _apart(_cells_job, (name, 500), repeats=0)
        ratio = seconds / _seconds(partial(by_scipy, 500))
        print(f"{name}, 500 cells: analyze {seconds:.1f} s, {ratio:.1f}× SciPy by hand, a peak of {peak:.0f} MiB")
    _compare("slab, 5,000 cells over 500", _cells_job, ("slab", 500), ("slab", 5000), repeats=0)


def memory() -> None:
    print(f"refining glide: a peak of {_apart(_glide_job, None, repeats=0)[2]:.0f} MiB")


def batches() -> None:
    def sleeping(z: np.ndarray) -> list[float]:
        time.sleep(1)
        return glide.truth(z)

    totals = {batch: np.zeros(2) for batch in (1, 4)}
    for seed in range(3):
        for batch, total in totals.items():
            start = time.perf_counter()
            with ThreadPoolExecutor(batch) as executor:
                result = asr.refine(glide.problem(), sleeping, batch=batch, executor=executor, seed=seed)
            assert result.status == "converged"
            total += result.n_queries, time.perf_counter() - start
    queries, seconds = totals[4] / totals[1]
    print(f"glide at 1 s a query, 3 seeds: batch=4 takes {queries:.2f}× the queries and {seconds:.2f}× the time")


def tables() -> None:
    """Refining glide from tables of random points all over its domain."""
    rounds = {}
    for rows in (300, 3000, 30_000):
        with multiprocessing.get_context("forkserver").Pool(1) as pool:
            status, queries, ratio, rounds[rows], peak = pool.apply(_from_table, (rows,))
        print(
            f"{rows} rows: {status} in {queries} queries, error/bound {ratio:.2g}, a peak of {peak:.0f} MiB, ", end=""
        )
        print(f"a round takes {rounds[rows] / rounds[300]:.1f}× that of 300 ({rounds[rows]:.1f} s)")


def _from_table(rows: int) -> tuple[str, int, float, float, float]:
    problem = glide.problem()
    z = np.random.default_rng(0).uniform(*problem.domain.T.numpy(), (rows, 3))
    data, start = (z, [glide.truth(point) for point in z]), time.process_time()
    result = asr.refine(problem, glide.truth, data=data)
    seconds = (time.process_time() - start) / len(result.rounds)
    return result.status, result.n_queries, abs(result.qoi - TRUE_QOI["glide"]) / result.bound, seconds, _peak()


def _direct_calls(method: str, rtol: float) -> float:
    """The calls of a direct solve of reentry, if it is within the same 1e-3."""
    qoi, solution = direct_solve(reentry.problem(), reentry.truth, method=method, rtol=rtol, dense=False)
    return solution.nfev if abs(qoi / TRUE_QOI["reentry"] - 1) < 1e-3 else np.inf


def _bracket_job(panels: int) -> Callable:
    module = bundled("hypersonic")
    return asr.analyze(module.problem(), module.perturbed(0.01), panels=panels).trajectory_bound


def _span_job(end: float) -> Callable:
    problem = dataclasses.replace(hodgkin_huxley.problem(), t_span=(0, end))
    return partial(asr.analyze, problem, hodgkin_huxley.perturbed(0.01))


def _cells_job(size: tuple[str, int]) -> Callable:
    if size[0] == "tube":
        return partial(asr.analyze, bundled("tube").problem(size[1]), many_cells.tube_model())
    return partial(asr.analyze, many_cells.slab(size[1]), many_cells.slab_model())


def _glide_job(_: None) -> Callable:
    return partial(asr.refine, glide.problem(), glide.truth)


def _compare(label: str, job: Callable, small: Any, large: Any, repeats: int = 2) -> None:
    (t0, m0, _), (t1, m1, _) = _apart(job, small, repeats), _apart(job, large, repeats)
    print(f"{label}: {t1 / t0:.1f}× the time ({t0:.2f} to {t1:.2f} s), ", end="")
    print(f"{m1 / m0:.1f}× the memory ({m0:.0f} to {m1:.0f} MiB)")


def _apart(job: Callable, size: Any, repeats: int = 2) -> tuple[float, float, float]:
    with multiprocessing.get_context("forkserver").Pool(1) as pool:
        return pool.apply(_measure, (job, size, repeats))


def _measure(job: Callable, size: Any, repeats: int) -> tuple[float, float, float]:
    """Seconds, and in MiB the peak's growth from before `job` and the peak itself."""
    _span_job(1)().trajectory_bound()  # loads the libraries
    before = _peak()
    function = job(size)
    seconds, peak = _seconds(function, 1), _peak()
    return min(seconds, _seconds(function, repeats)), peak - before, peak


def _peak() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def _seconds(function: Callable, repeats: int = 3) -> float:
    best = np.inf
    for _ in range(repeats):
        start = time.process_time()
        function()
        best = min(best, time.process_time() - start)
    return best


_ALL = against_scipy, bracket, long_span, ensemble, cells, memory, batches, tables
STUDIES = {study.__name__: study for study in _ALL}

if __name__ == "__main__":
    multiprocessing.get_context("forkserver").Pool(1).terminate()  # now, since a child inherits its parent's peak
    np.seterr(all="ignore")  # a loose solve tries states that overflow
    for name in sys.argv[1:] or STUDIES:
        STUDIES[name]()
