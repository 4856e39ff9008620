"""`export_onnx`."""

from __future__ import annotations

import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from adaptsurr.errors import InputError
from adaptsurr.fitting.calibration import CalibratedModel
from adaptsurr.interop.onnx.formulas import formulas
from adaptsurr.interop.onnx.graph import Graph, Value
from adaptsurr.surrogates.interface import Model
from adaptsurr.surrogates.polynomial import EDGE, PolynomialModel

FORMAT = 1


def export_onnx(model: Model, path: str | os.PathLike[str]) -> None:
    """Write a graph from `z` (n, n_z) to `g` and `epsilon` (n, n_g), in float64 and the user's units.

    Its metadata has `input_names`, `output_names` and `domain`, each as JSON.
    """
    if isinstance(model, Mapping):
        raise InputError(f"Export one term at a time, as model[name]. The terms are {list(model)}.")
    if not isinstance(model, Model):
        raise InputError(f"export_onnx takes a fitted model, such as result.model, then a path; got {model!r:.100}.")
    graph = Graph()
    g, epsilon = formulas(model, Value(graph, "z"))
    domain = _domain(model)
    n_z, n_g = len(domain), len(model.predict(domain.mean(1)))
    metadata = {
        "format": FORMAT,
        "input_names": getattr(model, "input_names", ()) or [f"z{i}" for i in range(n_z)],
        "output_names": getattr(model, "output_names", ()) or [f"g{i}" for i in range(n_g)],
        "domain": domain.tolist(),
    }
    content = graph.serialised(n_z, n_g, {"g": g, "epsilon": epsilon}, {k: json.dumps(v) for k, v in metadata.items()})
    try:
        Path(path).write_bytes(content)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}.") from error


def _domain(model: Any) -> Tensor:
    if isinstance(model, CalibratedModel):
        return model.domain
    half = model.scaling.width * (EDGE if isinstance(model, PolynomialModel) else 0.5)
    return torch.stack([model.scaling.centre - half, model.scaling.centre + half], 1)
