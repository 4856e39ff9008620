"""One run of the benchmark: a method on a problem, as a record that JSON can hold."""

import math
import signal
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np

import adaptsurr as asr
from adaptsurr.problems import hypersonic
from experiments.benchmark.peers import PEERS, CurvePoint, peer_curve
from experiments.measuring import Record, TimedFunction, peak_mib, seconds_by_phase, write_record
from testbed.cases import Case, case
from testbed.reference import true_path

# A run is taken to hang after this many seconds for each so many states or fewer.
_TIME_LIMIT = 900
_STATES_PER_TIME_LIMIT = 250

# Our methods, each with its arguments for `refine`. `gp` is the default, and every other changes one thing.
_OUR_METHODS: dict[str, Callable[[], dict[str, Any]]] = {
    "gp": lambda: {"surrogate": asr.GaussianProcess()},
    "polynomial": lambda: {"surrogate": asr.Polynomial()},
    "neural": lambda: {"surrogate": asr.NeuralNetwork()},
    "corrected": lambda: {"surrogate": asr.Corrected(hypersonic.g, asr.GaussianProcess())},
    "density": lambda: {"acquisition": "density"},
    "variance": lambda: {"acquisition": "variance"},
    "space_filling": lambda: {"acquisition": "space_filling"},
    "trajectory": lambda: {"goal": "trajectory"},
}


@dataclass(frozen=True)
class Run:
    """All that decides a run's outcome, and so names its record."""

    problem: str
    method: str
    rtol: float  # for a peer, the true error at which it stops
    seed: int
    budget: int

    @property
    def name(self) -> str:
        return f"{self.problem}_{self.method}_{self.rtol:g}_{self.seed}_{self.budget}"


class Hang(BaseException):
    """The time limit has passed. The loop would take an Exception for a fault of the function that it interrupts."""


def execute_and_keep(job: tuple[Run, Path]) -> str:
    """Execute a run, write its record to the path, and return its name."""
    run, path = job
    write_record(execute(run), path)
    return run.name


def execute(run: Run) -> Record:
    """Return the run's record. Its "curve" is a list of `CurvePoint`."""
    subject = case(run.problem, run.seed)
    assert np.all(subject.exact), "A relative error needs a true answer that is not zero."  # also solves it, untimed
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        if run.method in PEERS:
            outcome = {"curve": peer_curve(run.method, subject, run.seed, run.rtol, run.budget)}
        else:
            outcome = _refine(subject, run)
    return asdict(run) | outcome | {"traits": subject.traits, "peak_mib": peak_mib()}


def _refine(subject: Case, run: Run) -> Record:
    if subject.problem.terms:
        truth = {name: TimedFunction(function) for name, function in subject.truth.items()}
        simulators = list(truth.values())
    else:
        truth = TimedFunction(subject.truth)
        simulators = [truth]
    options = subject.options | _OUR_METHODS[run.method]()
    round_ends = [time.process_time()]  # not the clock, which other runs on the machine would stretch
    options["callbacks"] = [lambda _: round_ends.append(time.process_time())]
    n_x = subject.problem.x0.shape[-1]

    start = time.perf_counter()
    try:
        with _time_limit(_TIME_LIMIT * math.ceil(n_x / _STATES_PER_TIME_LIMIT)):
            result = asr.refine(subject.problem, truth, rtol=run.rtol, seed=run.seed, budget=run.budget, **options)
    except (Exception, Hang) as failure:
        queries = sum(simulator.calls for simulator in simulators)
        return {"status": type(failure).__name__, "message": str(failure), "queries": queries, "curve": []}
    seconds = time.perf_counter() - start - sum(simulator.seconds for simulator in simulators)

    error, bound = _worst_error_and_bound(result, subject, run)
    round_seconds = np.diff(round_ends)
    return {
        "status": result.status,
        "message": result.message,
        "queries": result.n_queries,
        "terms": {name: term.n_queries for name, term in result.terms.items()},
        "error": error,
        "bound": bound,
        "seconds": seconds,
        "slowest": round_seconds.max() / np.median(round_seconds),
        "phases": seconds_by_phase(result.rounds),
        "curve": _curve(result, subject.exact),
    }


def _worst_error_and_bound(result: asr.Result, subject: Case, run: Run) -> tuple[float, float]:
    """Return the true error and the bound of the answer for which their ratio is largest."""
    errors = np.ravel(abs(np.asarray(result.qoi) - subject.exact))
    bounds = np.ravel(result.bound)
    worst = np.argmax(errors / bounds)
    analysis = result.analysis
    if run.method == "trajectory" and analysis:
        return analysis.norm(analysis.x - true_path(run.problem)(analysis.t)), bounds[worst]
    return errors[worst], bounds[worst]


def _curve(result: asr.Result, exact: Any) -> list[CurvePoint]:
    curve = []
    elapsed = 0.0
    for each in result.rounds:
        elapsed += sum(each.seconds.values())
        error = np.max(abs(np.asarray(each.qoi) / exact - 1))
        curve.append(CurvePoint(each.n_queries, error, elapsed))
    return curve


@contextmanager
def _time_limit(seconds: int) -> Iterator[None]:
    def give_up(*_: object) -> None:
        raise Hang

    signal.signal(signal.SIGALRM, give_up)
    signal.alarm(seconds)
    try:
        yield
    finally:
        signal.alarm(0)
