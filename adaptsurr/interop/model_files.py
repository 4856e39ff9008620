"""Fitted models as files, without pickle.

A file is a NumPy .npz archive. Its entry `manifest` is JSON: the format's version and a tree in which each node is
{"kind": ..., "fields": {...}}, {"terms": {...}}, {"text": ...}, a list of nodes, or the name of an array. So the kinds
and field names below are part of the format: changing one needs a new FORMAT and a migration.
"""

from __future__ import annotations

import json
import os
from collections.abc import Mapping
from dataclasses import fields
from typing import Any
from zipfile import BadZipFile

import numpy as np
import torch

from adaptsurr.errors import InputError
from adaptsurr.fitting.calibration import CalibratedModel, with_linear_scales
from adaptsurr.fitting.pieces import PiecewiseModel
from adaptsurr.surrogates.gp_model import GaussianProcessModel, StationaryCorrelation
from adaptsurr.surrogates.interface import Model
from adaptsurr.surrogates.linear_posterior import LinearPosterior
from adaptsurr.surrogates.neural_network import NeuralNetworkModel
from adaptsurr.surrogates.polynomial import PolynomialModel
from adaptsurr.surrogates.scales import InputScales, OutputScales
from adaptsurr.surrogates.scaling import Scaling

FORMAT = 2
_KINDS: dict[str, Any] = {
    "calibrated": CalibratedModel,
    "gaussian_process": GaussianProcessModel,
    "polynomial": PolynomialModel,
    "neural_network": NeuralNetworkModel,
    "scaling": Scaling,
    "stationary": StationaryCorrelation,
    "linear_posterior": LinearPosterior,
    "input_scales": InputScales,
    "output_scales": OutputScales,
    "piecewise": PiecewiseModel,
}


def save_model(model: Model | Mapping[str, Model], path: str | os.PathLike[str]) -> None:
    """Save a fitted GaussianProcess, Polynomial or NeuralNetwork, with its calibration if it is a `Result.model`.

    A dict of them by term goes into one file.
    """
    arrays: dict[str, Any] = {}

    def describe(node: Any, name: str) -> Any:
        if isinstance(node, torch.Tensor):
            arrays[name] = node.numpy()
            return name
        if isinstance(node, str):
            return {"text": node}
        if isinstance(node, Mapping):
            return {"terms": {term: describe(item, f"{name}.{i}") for i, (term, item) in enumerate(node.items())}}
        if isinstance(node, tuple):
            return [describe(item, f"{name}.{i}") for i, item in enumerate(node)]
        kind = next((kind for kind, cls in _KINDS.items() if type(node) is cls), None)
        if kind is None:
            raise InputError(
                f"{type(node).__name__} holds code, so it cannot be saved. Keep its samples and fit again."
            )
        return {
            "kind": kind,
            "fields": {f.name: describe(getattr(node, f.name), f"{name}.{f.name}") for f in fields(node)},
        }

    manifest = json.dumps({"format": FORMAT, "model": describe(model, "model")})
    with open(path, "wb") as file:
        np.savez(file, manifest=manifest, **arrays)


def load_model(path: str | os.PathLike[str]) -> Any:
    """Read what `save_model` wrote."""

    def build(node: Any) -> Any:
        if isinstance(node, str):
            return torch.from_numpy(archive[node])
        if isinstance(node, list):
            return tuple(map(build, node))
        if "text" in node:
            return node["text"]
        if "terms" in node:
            return {term: build(child) for term, child in node["terms"].items()}
        parts = {name: build(child) for name, child in node["fields"].items()}
        return _KINDS[node["kind"]](**(_from_format_1(node["kind"], parts) if manifest["format"] == 1 else parts))

    try:
        with np.load(path, allow_pickle=False) as archive:
            manifest = json.loads(archive["manifest"].item())
            if manifest["format"] <= FORMAT:
                return build(manifest["model"])
    except (OSError, EOFError, BadZipFile, ValueError, KeyError, TypeError) as error:
        raise InputError(f"{path} is not a saved adaptsurr model: {error}") from error
    raise InputError(f"{path} has format {manifest['format']}; this adaptsurr reads up to {FORMAT}. Upgrade adaptsurr.")


def _from_format_1(kind: str, parts: dict[str, Any]) -> dict[str, Any]:
    """It has no trends, scales or settings."""
    if kind == "stationary":
        return parts | {"degree": torch.zeros_like(parts["smoothness"])}
    return with_linear_scales(parts) if kind == "calibrated" else parts
