"""The files that a run leaves."""

from __future__ import annotations

import json
import math
from dataclasses import asdict
from pathlib import Path
from typing import Any

import torch

from adaptsurr import __version__
from adaptsurr.refinement.result import Result
from adaptsurr.storage.sample_table import write_table

FORMAT = 1


def write_result(result: Result, folder: Path) -> list[Path]:
    """Write result.json and samples.csv. Returns their paths."""
    (term,), samples = result.form.terms, result.samples
    summary = {name: getattr(result, name) for name in ("status", "message", "qoi", "bound", "tolerance", "n_queries")}
    summary |= {
        "n_samples": len(samples),
        "input_scales": result.input_scales,
        "output_scales": result.output_scales,
        "jumps": [jump._asdict() for jump in result.jumps],
        "failures": [failure._asdict() for failure in result.failures],
        "rounds": [asdict(round_) for round_ in result.rounds],
    }
    write_json(summary, folder / "result.json")
    outputs = term.output_labels(samples.y.shape[1]) if len(samples) else ()
    with (folder / "samples.csv").open("w", newline="", encoding="utf-8") as file:
        write_table(file, [*term.input_labels, *outputs], torch.cat([samples.z, samples.y], 1).tolist())
    return [folder / "result.json", folder / "samples.csv"]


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
