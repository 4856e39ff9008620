"""The files that a run leaves."""

from __future__ import annotations

import json
import math
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any

import torch

from adaptsurr import __version__
from adaptsurr.errors import InputError
from adaptsurr.interop.model_files import save_model
from adaptsurr.observations.sample_table import write_table
from adaptsurr.optimisation.optimum import Optimum
from adaptsurr.refinement.summary import TermResult
from adaptsurr.reporting.digest import totals
from adaptsurr.statement.control import LINEAR, Control
from adaptsurr.systems.result import Result

FORMAT = 1


def write_result(result: Result, folder: Path) -> list[Path]:
    """Write result.json, and samples.csv or one samples.NAME.csv for each term. Returns their paths.

    The model goes beside them, for `adaptsurr export`.
    """
    summary = {name: getattr(result, name) for name in ("status", "message", "qoi", "bound", "tolerance", "n_queries")}
    summary["n_samples"] = totals(result)[0]
    if result.answers:
        summary["answers"] = {name: {"value": a.value, "bound": a.bound} for name, a in result.answers.items()}
    if result.analysis and result.form.events:
        summary["events"] = result.analysis.events
    controls = {}
    if isinstance(result, Optimum):
        controls = {name: value for name, value in result.variables.items() if isinstance(value, Control)}
        summary |= {name: getattr(result, name) for name in ("objective", "gap", "constraints", "active")}
        summary["variables"] = {name: "controls.csv" if name in controls else v for name, v in result.variables.items()}
        summary["final_time"] = result.problem.t_span[1]
    if result.terms:
        summary["terms"] = {
            name: {"n_queries": part.n_queries, "n_samples": len(part.samples), "share": part.share, **_findings(part)}
            for name, part in result.terms.items()
        }
    else:
        summary |= _findings(result.term_results[0])
    write_json(summary | {"rounds": [asdict(round_) for round_ in result.rounds]}, folder / "result.json")
    paths = [folder / "result.json", *(_write_samples(part, folder) for part in result.term_results)]
    (folder / "model.npz").unlink(missing_ok=True)  # an earlier run's
    with suppress(InputError):  # there is none yet, or it holds code
        save_model(result.model, folder / "model.npz")
    return [*paths, _write_controls(controls, folder / "controls.csv")] if controls else paths


def _write_controls(controls: dict[str, Control], path: Path) -> Path:
    t = torch.cat([control.times for control in controls.values()]).unique()
    linear = all(control.kind == "linear" for control in controls.values())
    rows = torch.stack([t, *(control(t) for control in controls.values()), torch.full_like(t, linear)], 1)
    with path.open("w", newline="", encoding="utf-8") as file:
        write_table(file, ["t", *controls, LINEAR], rows.tolist())
    return path


def _findings(part: TermResult) -> dict[str, Any]:
    return {
        "input_scales": part.input_scales,
        "output_scales": part.output_scales,
        "jumps": [jump._asdict() for jump in part.jumps],
        "failures": [failure._asdict() for failure in part.failures],
    }


def _write_samples(part: TermResult, folder: Path) -> Path:
    term, (z, y) = part.term, part.samples
    path = folder / (f"samples.{term.name}.csv" if term.name else "samples.csv")
    outputs = term.output_labels(y.shape[1]) if len(z) else ()
    with path.open("w", newline="", encoding="utf-8") as file:
        write_table(file, [*term.input_labels, *outputs], torch.cat([z, y], 1).tolist())
    return path


def write_json(content: dict[str, Any], path: Path) -> None:
    """Strict JSON, with the format's version: what is not finite becomes null."""
    content = {"format": FORMAT, "adaptsurr": __version__, **content}
    path.write_text(json.dumps(_plain(content), indent=2, allow_nan=False) + "\n", encoding="utf-8")


def _plain(value: Any) -> Any:
    if isinstance(value, torch.Tensor):
        return _plain(value.tolist())
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
