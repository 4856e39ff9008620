"""One run of the benchmark: a method on a problem, as a record that JSON can hold."""

import math
import resource
import signal
import time
import warnings
from collections.abc import Callable
from dataclasses import asdict, dataclass
from functools import partial
from typing import Any

import numpy as np

import adaptsurr as asr
from adaptsurr.problems import hypersonic
from experiments import peers
from experiments.cases import Case, case
from testbed.reference import true_path

PEERS = ("direct", "smt", "botorch", "table")
_HANG = 900  # s, for each 250 states or fewer


@dataclass(frozen=True)
class Run:
    problem: str
    method: str
    rtol: float  # for a peer, the true error at which it stops
    seed: int
    budget: int

    @property
    def name(self) -> str:
        return f"{self.problem}_{self.method}_{self.rtol:g}_{self.seed}_{self.budget}"


def options_of(method: str) -> dict[str, Any]:
    """`gp` is the default. Every other method changes one thing."""
    if method in ("density", "variance", "space_filling"):
        return {"acquisition": method}
    if method == "trajectory":
        return {"goal": method}
    surrogates = {
        "gp": lambda: asr.GaussianProcess(),
        "polynomial": lambda: asr.Polynomial(),
        "neural": lambda: asr.NeuralNetwork(),
        "corrected": lambda: asr.Corrected(hypersonic.g, asr.GaussianProcess()),
    }
    return {"surrogate": surrogates[method]()}


def execute(run: Run) -> dict[str, Any]:
    subject = case(run.problem, run.seed)
    assert np.all(subject.exact)  # solved now, outside the timing
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        if run.method == "direct":
            record = {"curve": peers.direct(subject, run.rtol)}
        elif run.method in PEERS:
            record = {"curve": list(getattr(peers, run.method)(subject, run.seed, run.rtol, run.budget))}
        else:
            record = _ours(subject, run)
    record["traits"] = subject.traits
    return asdict(run) | record | {"peak_mib": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024}


class Hang(BaseException):
    """Not an Exception, which the loop would take for a fault of the function that it interrupts."""


def _give_up(*_: object) -> None:
    raise Hang


def _ours(subject: Case, run: Run) -> dict[str, Any]:
    querying = []

    def timed(function: Callable, z: np.ndarray) -> object:
        start = time.perf_counter()
        value = function(z)
        querying.append(time.perf_counter() - start)
        return value

    truth: Any = partial(timed, subject.truth)
    if subject.problem.terms:
        truth = {name: partial(timed, function) for name, function in subject.truth.items()}
    options = subject.options | options_of(run.method)
    ticks = [time.process_time()]  # not the clock, which other runs on the machine would stretch
    options["callbacks"] = [lambda _: ticks.append(time.process_time())]
    start = time.perf_counter()
    signal.signal(signal.SIGALRM, _give_up)
    signal.alarm(_HANG * math.ceil(subject.problem.x0.shape[-1] / 250))
    try:
        result = asr.refine(subject.problem, truth, rtol=run.rtol, seed=run.seed, budget=run.budget, **options)
    except (Exception, Hang) as error:
        return {"status": type(error).__name__, "message": str(error), "queries": len(querying), "curve": []}
    finally:
        signal.alarm(0)
    seconds = time.perf_counter() - start - sum(querying)
    errors, bounds = np.ravel(abs(np.asarray(result.qoi) - subject.exact)), np.ravel(result.bound)
    worst = np.argmax(errors / bounds)
    error = errors[worst]
    if run.method == "trajectory" and result.analysis:
        error = result.analysis.norm(result.analysis.x - true_path(run.problem)(result.analysis.t))
    elapsed = np.cumsum([sum(r.seconds.values()) for r in result.rounds])
    return {
        "status": result.status,
        "message": result.message,
        "queries": result.n_queries,
        "terms": {name: term.n_queries for name, term in result.terms.items()},
        "error": error,
        "bound": bounds[worst],
        "seconds": seconds,
        "slowest": np.diff(ticks).max() / np.median(np.diff(ticks)),
        "phases": {key: sum(r.seconds[key] for r in result.rounds) for key in result.rounds[0].seconds},
        "curve": [
            (r.n_queries, np.max(abs(np.asarray(r.qoi) / subject.exact - 1)), t)
            for r, t in zip(result.rounds, elapsed, strict=True)
        ],
    }
