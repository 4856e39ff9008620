"""Writes a fitted model as an ONNX file, which needs neither torch nor adaptsurr to run."""

from __future__ import annotations

import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from adaptsurr.errors import InputError
from adaptsurr.fitting.calibrated_model import CalibratedModel
from adaptsurr.interop.onnx.formulas import value_and_epsilon
from adaptsurr.interop.onnx.graph import Graph, Value
from adaptsurr.surrogates.interface import Model
from adaptsurr.surrogates.polynomial import DOMAIN_EDGE, PolynomialModel

FORMAT = 1  # of the metadata


def export_onnx(model: Model, path: str | os.PathLike[str]) -> None:
    """Write a fitted model as an ONNX graph from `z` (n, n_z) to `g` and `epsilon` (n, n_g).

    All three are in float64 and the user's units. The metadata has `format`, `input_names`, `output_names` and
    `domain`, each as JSON. This needs the extra `onnx`.

    Args:
        model: A fitted GaussianProcess with its default kernels, a Polynomial or a NeuralNetwork, such as
            `Result.model`. With terms, export each one's model to its own file.
        path: The file to write.

    Raises:
        InputError: If the model is of another kind, or the file cannot be written.

    Example:
        >>> from adaptsurr.problems import zermelo
        >>> result = asr.refine(zermelo.problem(), zermelo.truth, rtol=1e-2)
        >>> asr.export_onnx(result.model, "model.onnx")
    """
    if isinstance(model, Mapping):
        raise InputError(f"Export one term at a time, as model[name]. The terms are {list(model)}.")
    if not isinstance(model, Model):
        raise InputError(f"export_onnx takes a fitted model, such as result.model, then a path; got {model!r:.100}.")
    graph = Graph()
    g, epsilon = value_and_epsilon(model, Value(graph, "z"))

    domain = _domain_of(model)
    n_z = len(domain)
    n_g = len(model.predict(domain.mean(1)))
    metadata = {
        "format": FORMAT,
        "input_names": getattr(model, "input_names", ()) or [f"z{i}" for i in range(n_z)],
        "output_names": getattr(model, "output_names", ()) or [f"g{i}" for i in range(n_g)],
        "domain": domain.tolist(),
    }
    metadata_as_json = {key: json.dumps(value) for key, value in metadata.items()}
    content = graph.serialised(n_z, n_g, outputs={"g": g, "epsilon": epsilon}, metadata=metadata_as_json)
    try:
        Path(path).write_bytes(content)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}.") from error


def _domain_of(model: Any) -> Tensor:
    """Return the box (n_z, 2) that the model was fitted for. A bare surrogate has it only in its input scaling."""
    if isinstance(model, CalibratedModel):
        return model.domain
    scaled_half_width = DOMAIN_EDGE if isinstance(model, PolynomialModel) else 0.5  # the domain's edge in u
    half_width = model.scaling.width * scaled_half_width
    return torch.stack([model.scaling.centre - half_width, model.scaling.centre + half_width], 1)
