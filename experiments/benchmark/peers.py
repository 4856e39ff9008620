"""The peers: what a user would pick instead. Each is told the true answer, and stops as soon as it is close enough.

Each gives a curve of its error against its cost. SMT and BoTorch are imported only by the runs that use them.
"""

import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.interpolate import NdBSpline, make_interp_spline

from experiments.measuring import TimedFunction
from testbed.cases import Case
from testbed.reference import direct_solve

TARGET = 1e-4  # the true relative error at which methods are compared
TOLERANCES = np.logspace(-1, -8, 15)  # that a direct solve tries, loosest first
MOST_CALLS = 20_000  # a solve that needs more has gone astray
SIZE_GROWTH = 1.4  # from one design to the next. Less would place a peer's count more exactly, with more fits

_DIRECT_METHODS = ("RK23", "RK45", "DOP853", "LSODA")
_SURROGATE_RTOL = 1e-7  # of a solve on a surrogate: far below the target, so that the error is the surrogate's
_CUBIC = 3


class CurvePoint(NamedTuple):
    queries: int  # of the true g
    error: float  # the answer's true relative error
    seconds: float  # that a user would have spent computing, apart from g


class _Beaten(Exception):
    """This solve has already cost more than one that met the target."""


def peer_curve(method: str, case: Case, seed: int, target: float, budget: int) -> list[CurvePoint]:
    """Return a peer's curve, up to the first point with an error under `target`."""
    if method == "direct":
        return direct(case, target)
    curve = []
    for point in _SURROGATE_PEERS[method](case, seed, budget):
        curve.append(point)
        if point.error < target:
            break
    return curve


def direct(case: Case, target: float) -> list[CurvePoint]:
    """Solve in SciPy with the true g: by each method, from a loose tolerance down to the first that is enough."""
    curve: list[CurvePoint] = []
    for method in _DIRECT_METHODS:
        for rtol in TOLERANCES:
            fewest = min((point.queries for point in curve if point.error < target), default=np.inf)
            try:
                point = _direct_point(case, method, rtol, fewest)
            except _Beaten:
                break
            curve.append(point)
            if point.error < target:
                break
    return sorted(curve)


def _direct_point(case: Case, method: str, rtol: float, calls_to_beat: float) -> CurvePoint:
    truth = TimedFunction(case.truth)

    def limited(z: np.ndarray) -> object:
        if truth.calls > calls_to_beat:
            raise _Beaten
        return truth(z)

    error, seconds = _error_and_seconds(case, limited, method, rtol)
    queries = truth.calls - 1  # less the call that only counts the QoIs
    return CurvePoint(queries, error, seconds - truth.seconds)


def _table(case: Case, seed: int, budget: int) -> Iterator[CurvePoint]:
    """Interpolate on ever finer regular grids over the domain."""
    domain = case.problem.domain.numpy()
    n_z = len(domain)
    for side in range(2, int(budget ** (1 / n_z)) + 1):
        axes = [np.linspace(low, high, side) for low, high in domain]
        z = np.stack(np.meshgrid(*axes, indexing="ij"), -1)
        values = _evaluate(case, z.reshape(-1, n_z)).reshape(*z.shape[:-1], -1)
        spline = _tensor_spline(axes, values, degree=min(side - 1, _CUBIC))
        error, seconds = _error_and_seconds(case, spline)
        yield CurvePoint(side**n_z, error, seconds)


def _tensor_spline(axes: list[np.ndarray], values: np.ndarray, degree: int) -> NdBSpline:
    """Return the spline through the values on a grid, by interpolating along one axis after another."""
    coefficients = values
    knots = []
    for i, axis in enumerate(axes):
        spline = make_interp_spline(axis, coefficients, degree, axis=i)
        coefficients = np.moveaxis(spline.c, 0, i)
        knots.append(spline.t)
    return NdBSpline(tuple(knots), coefficients, degree)


def _smt(case: Case, seed: int, budget: int) -> Iterator[CurvePoint]:
    """Fit SMT's kriging to a new Latin hypercube of each size. A user would fit only the last, so no time adds up."""
    from experiments.kriging import Kriging, latin_hypercube

    domain = case.problem.domain.numpy()
    for size in _sizes(len(domain) + 2, budget):
        evaluate = TimedFunction(partial(_evaluate, case))
        start = time.perf_counter()
        z = latin_hypercube(domain, size, seed)
        kriging = Kriging(z, evaluate(z), seed)
        fitting = time.perf_counter() - start - evaluate.seconds
        error, solving = _error_and_seconds(case, kriging.at_point)
        yield CurvePoint(size, error, fitting + solving)


def _botorch(case: Case, seed: int, budget: int) -> Iterator[CurvePoint]:
    """Grow one design by BoTorch's active learning, and solve with its GP at each size."""
    from experiments.benchmark.active_learning import ActiveLearner

    evaluate = TimedFunction(partial(_evaluate, case))
    learner = ActiveLearner(evaluate, case.problem.domain, seed)
    first_design_seconds = evaluate.seconds
    grow_to = TimedFunction(learner.grow_to)
    for size in _sizes(len(learner.u), budget):
        model = grow_to(size)
        learning = grow_to.seconds - (evaluate.seconds - first_design_seconds)
        error, solving = _error_and_seconds(case, learner.posterior_mean(model))
        yield CurvePoint(size, error, learning + solving)


_SURROGATE_PEERS = {"smt": _smt, "botorch": _botorch, "table": _table}
PEERS = ("direct", *_SURROGATE_PEERS)


def _sizes(first: int, last: int) -> Iterator[int]:
    size = first
    while size < last:
        yield size
        size = max(size + 1, round(SIZE_GROWTH * size))
    yield last


def _evaluate(case: Case, z: np.ndarray) -> np.ndarray:
    """Return the true g (n, n_g) at the points z (n, n_z)."""
    return np.array([np.reshape(case.truth(point), -1) for point in z], dtype=float)


def _error_and_seconds(
    case: Case, g: Callable, method: str = "DOP853", rtol: float = _SURROGATE_RTOL
) -> tuple[float, float]:
    """Return the relative error of the QoI with this g, which is infinite if the solve fails, and the solve's time."""
    start = time.perf_counter()
    try:
        qoi, solution = direct_solve(case.problem, g, method=method, rtol=rtol, dense=False, most_calls=MOST_CALLS)
    except (ValueError, RuntimeError):
        # A poor g or a loose tolerance leads where the ODE or the simulator is undefined.
        return np.inf, time.perf_counter() - start
    seconds = time.perf_counter() - start
    if not (solution.success and np.isfinite(qoi)):
        return np.inf, seconds
    return abs(qoi / case.exact - 1), seconds
