"""adaptsurr analyze"""

from __future__ import annotations

import sys
from dataclasses import asdict, replace
from typing import Any

import torch

from adaptsurr.analysis.analysis import Analysis
from adaptsurr.analysis.analyze import analyze
from adaptsurr.analysis.from_table import fit_tables
from adaptsurr.analysis.regions import Region
from adaptsurr.basics.tensors import brief
from adaptsurr.cli.exits import DONE
from adaptsurr.cli.job import Job
from adaptsurr.errors import InputError
from adaptsurr.fitting.calibration import CalibratedModel
from adaptsurr.fitting.query_region import QueryRegion, beyond
from adaptsurr.reporting.digest import region_rows
from adaptsurr.reporting.files import write_json
from adaptsurr.reporting.tracking import TrackedRun

_NONLINEAR = 1.05  # replay over the bound, beyond which first order is not enough
_ROWS = 5


def run(job: Job) -> int:
    analysis = analyze(job.problem, _model(job))
    _warn_if_extrapolating(analysis, job)
    trajectory = analysis.trajectory_bound(job.build("Q"))
    figures: dict[str, Any] = {"trajectory_bound": trajectory.upper, "trajectory_attained": trajectory.attained}
    regions = {"trajectory": trajectory.regions}
    print(job.name)
    if job.problem.qoi is not None:
        bound, replay = analysis.qoi_bound + analysis.integration_error, analysis.replay()
        figures |= {"qoi": analysis.qoi, "bound": bound, "qoi_bound": analysis.qoi_bound, "replay": replay}
        regions = {"QoI": analysis.regions(), **regions}
        if analysis.answers:
            figures["answers"] = {name: vars(answer) for name, answer in analysis.answers.items()}
            print(*(f"{name} = {answer}" for name, answer in analysis.answers.items()), sep="\n")
        print(f"QoI               {brief(analysis.qoi)}")
        print(f"QoI bound         {brief(bound, 5)}")
        print(f"nonlinear replay  {brief(replay, 5)}")
        if torch.as_tensor(replay > _NONLINEAR * bound).any():
            print(
                f"warning: first order is not enough. In the nonlinear ODE the worst case moves the QoI by "
                f"{brief(replay, 4)}, more than the bound of {brief(bound, 4)}.",
                file=sys.stderr,
            )
    print(f"trajectory bound  {brief(trajectory.upper, 5)} (attained: {brief(trajectory.attained, 5)})")
    for name, ranked in regions.items():
        print(f"\nRegions by their share of the {name} bound\n{_table(ranked[:_ROWS])}")

    path = job.out / "result.json"
    rows = {name.lower(): [asdict(region) for region in ranked] for name, ranked in regions.items()}
    write_json({"status": "analyzed", "n_queries": 0, **figures, "regions": rows}, path)
    tracked = TrackedRun(job.config.experiment, f"analyze {job.name}", job.params())
    figures.pop("answers", None)
    tracked.log_metrics(
        {name: torch.as_tensor(value, dtype=torch.float64).max().item() for name, value in figures.items()}
    )
    tracked.log_files([path])
    tracked.end()
    print(f"\nFiles: {job.out}")
    return DONE


def _model(job: Job) -> Any:
    config = job.config
    if config.data or config.store:
        return fit_tables(job.problem, job.surrogate(), job.data(), job.build("store"), job.build("noise"))
    if config.model is None:
        raise InputError("This problem has no `model` to analyze. Give samples with data=FILE or store=FILE.")
    return job.build("model")


def _warn_if_extrapolating(analysis: Analysis, job: Job) -> None:
    models, inputs = (job.form.terms.from_user("", values) for values in (analysis.model, analysis.z))
    for term, model, path in zip(job.form.terms, models, inputs, strict=True):
        if isinstance(model, CalibratedModel):
            z, sampled = path.flatten(0, -2), model.sampled
            sampled = torch.stack([sampled[..., 0].amin(0), sampled[..., 1].amax(0)], 1)
            if QueryRegion(sampled, replace(model.inputs, window=sampled), z[:0], z[:0]).outside(z, margin=0.01).any():
                ranges = beyond(z, sampled, term.qualified_inputs, "the samples cover")
                print(f"warning: the surrogate extrapolates, where its error is a guess: {ranges}.", file=sys.stderr)


def _table(regions: list[Region]) -> str:
    rows = region_rows(regions)
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)
