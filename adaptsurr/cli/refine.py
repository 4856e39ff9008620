"""adaptsurr refine"""

from __future__ import annotations

import json
import sys
from pathlib import Path

from omegaconf import OmegaConf

from adaptsurr.analysis.analysis import brief
from adaptsurr.cli.exits import DONE, NOT_CONVERGED
from adaptsurr.cli.job import Job
from adaptsurr.errors import InputError
from adaptsurr.refinement.result import Result, Status
from adaptsurr.refinement.runner import refine
from adaptsurr.reporting.mlflow_logger import MLflowLogger
from adaptsurr.reporting.progress import Progress


def run(job: Job) -> int:
    problem, options, truth = job.problem, job.options(), job.build("truth")
    if truth is None:
        raise InputError("The problem's file has no `truth:`. For jobs run by hand, use adaptsurr ask and tell.")
    store = Path(job.config.store) if job.config.store else _default_store(job)
    command = job.command("refine", store=store, retry=None)
    logger = MLflowLogger(job.config.experiment, run_name=job.name, params=job.params(), out=job.out, command=command)
    options |= {"store": store, "timeout": job.config.timeout, "retry": job.config.retry}
    resume = f"To continue: {command}"
    print(job.name, flush=True)
    try:
        with job.build("executor") as executor:
            result = refine(problem, truth, executor=executor, callbacks=[Progress(), logger], **options)
    except KeyboardInterrupt:
        print(f"\nInterrupted. Every finished query is stored. {resume}", file=sys.stderr)
        raise
    status = summarise(result, job.out)
    if result.status == Status.budget:
        print(resume)
    return status


def summarise(result: Result, out: Path | str) -> int:
    """Print the outcome. Returns the exit status."""
    bound = "trajectory bound" if result.trajectory_bound else "bound"
    failed = f" ({len(result.failures)} failed)" if result.failures else ""
    figures = f"qoi {brief(result.qoi)}, {bound} {brief(result.bound, 3)}"
    counts = f"{result.n_queries} queries, {len(result.samples)} samples{failed}"
    print(f"\n{result.status}: {figures}, {counts}\n{result.message}\nReport: {Path(out, 'report.html')}")
    return DONE if result.status == Status.converged else NOT_CONVERGED


def _default_store(job: Job) -> Path:
    """A folder used again continues its store, so it must not mix the samples of two simulators unasked."""
    store, record = job.out / "samples.db", job.out / ".hydra" / "truth.json"
    truth = json.dumps(OmegaConf.to_container(job.config, resolve=True)["truth"])  # type: ignore[index,call-overload]
    if store.exists() and record.exists() and record.read_text() != truth:
        raise InputError(
            f"{store} holds samples of another simulator, {record.read_text()}. Choose another out=, or name it "
            "with store= if they still apply."
        )
    record.parent.mkdir(exist_ok=True)
    record.write_text(truth)
    return store
