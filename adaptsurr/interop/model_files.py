"""Fitted models as files, without pickle, so that loading one runs no code.

A file is a NumPy .npz archive. Its entry `manifest` is JSON, with the format's version and a tree of these nodes:

| Node | Stands for |
| --- | --- |
| {"kind": ..., "fields": {...}} | A dataclass in `_CLASS_OF_KIND`, with a node for each field |
| {"terms": {...}} | A dict of models by term |
| {"text": ...} | A string |
| A list of nodes | A tuple |
| A string | The tensor that the archive has under this name |

So the kinds and the dataclasses' field names are part of the format: changing one needs a new FORMAT and a migration.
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
from adaptsurr.fitting.calibrated_model import CalibratedModel, with_linear_scales
from adaptsurr.fitting.pieces import PiecewiseModel
from adaptsurr.fitting.random_error.model import ScatteredModel
from adaptsurr.surrogates.gp_model import GaussianProcessModel, StationaryCorrelation
from adaptsurr.surrogates.interface import Model
from adaptsurr.surrogates.linear_posterior import LinearPosterior
from adaptsurr.surrogates.neural_network import NeuralNetworkModel
from adaptsurr.surrogates.polynomial import PolynomialModel
from adaptsurr.surrogates.scales import InputScales, OutputScales
from adaptsurr.surrogates.scaling import Scaling

FORMAT = 2
_CLASS_OF_KIND: dict[str, Any] = {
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
_KIND_OF_CLASS = {cls: kind for kind, cls in _CLASS_OF_KIND.items()}


def save_model(model: Model | Mapping[str, Model], path: str | os.PathLike[str]) -> None:
    """Save a fitted GaussianProcess, Polynomial or NeuralNetwork, with its calibration if it is a `Result.model`.

    Args:
        model: The fitted model, or a dict of them by term, which goes into one file.
        path: The file to write. It is a NumPy .npz archive, whatever its suffix.

    Raises:
        InputError: If the model holds your own code, such as a kernel or a function.

    Example:
        >>> from adaptsurr.problems import zermelo
        >>> result = asr.refine(zermelo.problem(), zermelo.truth, rtol=1e-2)
        >>> asr.save_model(result.model, "model.npz")
    """
    arrays: dict[str, Any] = {}
    tree = _to_node(model, "model", arrays)
    manifest = json.dumps({"format": FORMAT, "model": tree})
    with open(path, "wb") as file:  # given a path, NumPy would add .npz to it
        np.savez(file, manifest=manifest, **arrays)


def load_model(path: str | os.PathLike[str]) -> Any:
    """Read a file that `save_model` wrote, in this release or an earlier one.

    Args:
        path: The file.

    Returns:
        The model, or the dict of models by term, as it was saved.

    Raises:
        InputError: If the file cannot be read, is not a saved model, or has a newer format.

    Example:
        >>> from adaptsurr.problems import zermelo
        >>> result = asr.refine(zermelo.problem(), zermelo.truth, rtol=1e-2)
        >>> asr.save_model(result.model, "model.npz")
        >>> g = asr.load_model("model.npz").predict(result.samples.z)
    """
    try:
        with np.load(path, allow_pickle=False) as archive:
            manifest = json.loads(archive["manifest"].item())
            version = manifest["format"]
            if version <= FORMAT:
                return _from_node(manifest["model"], archive, version)
    except (OSError, EOFError, BadZipFile, ValueError, KeyError, TypeError) as error:
        raise InputError(f"{path} is not a saved adaptsurr model: {error}") from error
    raise InputError(f"{path} has format {version}; this adaptsurr reads up to {FORMAT}. Upgrade adaptsurr.")


def _to_node(part: Any, name: str, arrays: dict[str, Any]) -> Any:
    """Return the manifest's node for a part of a model, and add its tensors to `arrays` under `name`."""
    if isinstance(part, torch.Tensor):
        arrays[name] = part.numpy()
        return name
    if isinstance(part, str):
        return {"text": part}
    if isinstance(part, Mapping):
        return {"terms": {term: _to_node(part[term], f"{name}.{i}", arrays) for i, term in enumerate(part)}}
    if isinstance(part, tuple):
        return [_to_node(item, f"{name}.{i}", arrays) for i, item in enumerate(part)]

    cls = CalibratedModel if isinstance(part, ScatteredModel) else type(part)  # its ĝ and ε need no more
    if cls not in _KIND_OF_CLASS:
        raise InputError(f"{type(part).__name__} holds code, so it cannot be saved. Keep its samples and fit again.")
    children = {}
    for field in fields(cls):
        children[field.name] = _to_node(getattr(part, field.name), f"{name}.{field.name}", arrays)
    return {"kind": _KIND_OF_CLASS[cls], "fields": children}


def _from_node(node: Any, arrays: Mapping[str, np.ndarray], version: int) -> Any:
    """Return the part of a model that a node stands for, in a file of this format."""
    if isinstance(node, str):
        return torch.from_numpy(arrays[node])
    if isinstance(node, list):
        return tuple(_from_node(child, arrays, version) for child in node)
    if "text" in node:
        return node["text"]
    if "terms" in node:
        return {term: _from_node(child, arrays, version) for term, child in node["terms"].items()}

    values = {name: _from_node(child, arrays, version) for name, child in node["fields"].items()}
    if version == 1:
        values = _upgraded_from_format_1(node["kind"], values)
    return _CLASS_OF_KIND[node["kind"]](**values)


def _upgraded_from_format_1(kind: str, values: dict[str, Any]) -> dict[str, Any]:
    """Add the fields that format 1 lacks: it has no trends, logarithmic scales or integer inputs."""
    if kind == "stationary":
        return values | {"degree": torch.zeros_like(values["smoothness"])}
    if kind == "calibrated":
        return with_linear_scales(values)
    return values
