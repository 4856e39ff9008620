"""adaptsurr refine"""

from __future__ import annotations

import hashlib
import inspect
import sys
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from omegaconf import OmegaConf

from adaptsurr.cli.exits import DONE, NOT_CONVERGED
from adaptsurr.cli.job import AIM, Job
from adaptsurr.errors import InputError
from adaptsurr.observations.store import Store, store_paths
from adaptsurr.refinement.stopping.verdict import Status
from adaptsurr.reporting.digest import answer_lines, totals, variable_rows
from adaptsurr.reporting.mlflow_logger import MLflowLogger
from adaptsurr.reporting.progress import Progress
from adaptsurr.runs.refine import refine
from adaptsurr.simulators.command import Command
from adaptsurr.systems.result import Result


def run(job: Job) -> int:
    if typed := [key for key in AIM if job.overrides(key)]:
        raise InputError(f"{typed[0]}= is for adaptsurr optimize. refine runs each variable at its value.")
    return run_loop(job, "refine", refine)


def run_loop(job: Job, verb: str, loop: Callable[..., Result]) -> int:
    problem, options, truth = job.problem, job.options(), job.build("truth")
    if truth is None:
        raise InputError("The problem's file has no `truth:`. For jobs run by hand, use adaptsurr ask and tell.")
    store = job.build("store") or _default_store(job, truth)
    command = job.command(verb, **({} if isinstance(store, dict) else {"store": store}), retry=None)
    logger = MLflowLogger(job.config.experiment, run_name=job.name, params=job.params(), out=job.out, command=command)
    options |= {"store": store, "timeout": job.config.timeout, "retry": job.config.retry}
    resume = f"To continue: {command}"
    n, files = _stored(store, job), ", ".join(map(str, store_paths(job.form.terms, store)))
    start = (
        f"Continuing from the {n} samples in {files}. They must be of this same simulator."
        if n
        else f"New store: {files}"
    )
    print(f"{job.name}\n{start}", flush=True)
    try:
        with job.build("executor") as executor:
            result = loop(problem, truth, executor=executor, callbacks=[Progress(), logger], **options)
    except KeyboardInterrupt:
        with suppress(OSError):  # the terminal may have closed
            print(f"\nInterrupted. Every finished query is stored. {resume}", file=sys.stderr)
        raise
    status = summarise(result, job.out)
    if result.status == Status.budget:
        print(resume)
    return status


def summarise(result: Result, out: Path | str) -> int:
    """Print the outcome. Returns the exit status."""
    n_samples, n_failures = totals(result)
    failed = f" ({n_failures} failed)" if n_failures else ""
    figures = ", ".join(answer_lines(result))
    earlier = n_samples + n_failures > result.n_queries
    counts = f"{result.n_queries} {'new ' * earlier}queries, {n_samples} samples{failed}"
    if result.terms:
        counts += f" ({', '.join(f'{name}: {len(part.samples)}' for name, part in result.terms.items())})"
    print(f"\n{result.status}: {figures}, {counts}\n{result.message}")
    for name, value, _ in variable_rows(result)[1:]:
        print(f"{name}: {value}")
    print(f"Report: {Path(out, 'report.html')}")
    return DONE if result.status == Status.converged else NOT_CONVERGED


def _default_store(job: Job, truth: Any) -> Path:
    """A folder used again continues its store, so it must not mix the samples of two simulators unasked."""
    store, record = job.out / "samples.db", job.out / ".hydra" / "truth.sha256"
    fingerprint = _fingerprint(job, truth)
    if record.exists() and record.read_text() != fingerprint and _stored(store, job):
        raise InputError(
            f"{store} holds samples of another simulator: its code or settings have changed. Choose another out=, or "
            f"if the samples still apply, add store={store}"
        )
    record.parent.mkdir(exist_ok=True)
    record.write_text(fingerprint)
    return store


def _fingerprint(job: Job, truth: Any) -> str:
    sources, simulators = [], list[Any](truth.values() if isinstance(truth, dict) else [truth])
    for each in simulators:
        sources += each.sources() if isinstance(each, Command) else []
        with suppress(OSError, TypeError):
            sources.append(inspect.getsource(getattr(each, "func", each)).encode())
    return hashlib.sha256(b"".join([OmegaConf.to_yaml(job.config.truth, resolve=True).encode(), *sources])).hexdigest()


def _stored(store: Any, job: Job) -> int:
    """The number of samples in it."""
    files = zip(store_paths(job.form.terms, store), job.form.terms, strict=True)
    stores = [Store.for_term(path, term) for path, term in files if path and path.exists()]
    return sum(e.y is not None for each in stores for e in each.evaluations())
