"""Checks the names, scales and domain of an expensive function. Nothing here depends on the kind of model."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, Literal

import torch
from torch import Tensor

from adaptsurr.basics.labels import columns_in_order, in_order, is_frame
from adaptsurr.basics.tensors import as_float64
from adaptsurr.errors import InputError, unknown_name
from adaptsurr.statement.values import checked_labels

_VALID_SCALES = {"input": ("auto", "linear", "log", "integer"), "output": ("auto", "linear", "log")}


def term_spec_fields(
    n_z: int,
    *,
    domain: Any = None,
    input_names: Sequence[str] | None = None,
    output_names: Sequence[str] | None = None,
    input_scales: Sequence[str] | None = None,
    output_scales: Sequence[str] | None = None,
) -> dict[str, Any]:
    """Check what a user says of a function with n_z inputs, and return it as keyword arguments for a `TermSpec`.

    The options are those of a `Term`, and a fault in one raises an InputError. The caller adds the name and the cost.
    """
    input_labels = checked_labels("input_names", input_names, n_z, prefix="z")
    named_inputs = None if input_names is None else input_labels
    named_outputs = _checked_output_names(output_names, input_labels)
    n_g = len(named_outputs) if named_outputs else None

    scales_of_inputs = _checked_scales("input", input_scales, named_inputs, n_z) or ("auto",) * n_z
    scales_of_outputs = _checked_scales("output", output_scales, named_outputs, n_g)
    return {
        "domain": None if domain is None else _checked_domain(domain, named_inputs, scales_of_inputs),
        "input_labels": input_labels,
        "input_names": named_inputs,
        "output_names": named_outputs,
        "input_scales": scales_of_inputs,
        "asked_output_scales": scales_of_outputs,
    }


def _checked_output_names(names: Sequence[str] | None, input_labels: tuple[str, ...]) -> tuple[str, ...] | None:
    """Return the outputs' names, or None if there are none. They share a table's header with the inputs' names."""
    if names is None:
        return None
    outputs = checked_labels("output_names", names, len(names), prefix="g")
    shared = set(map(str.casefold, outputs)) & set(map(str.casefold, input_labels))
    if shared:
        raise InputError(f"input_names and output_names must differ; both have {sorted(shared)}.")
    return outputs or None


def _checked_scales(
    side: Literal["input", "output"], scales: Any, names: Sequence[str] | None, count: int | None
) -> tuple[str, ...] | None:
    """Return the scales in the order of `names`, or None if none are given. `count` is None if it is not yet known."""
    if scales is None:
        return None
    option = f"{side}_scales"
    valid = _VALID_SCALES[side]
    scales = in_order(scales, names, option, f"{side}_names")
    if isinstance(scales, str) or not isinstance(scales, Sequence) or not scales:
        raise InputError(f"{option} must be a list with one of {list(valid)} for each {side}; got {scales!r:.100}.")
    for scale in scales:
        if scale not in valid:
            raise unknown_name(f"entry of {option}", scale, valid)
    if count is not None and len(scales) != count:
        raise InputError(f"{option} has {len(scales)} entries, {list(scales)}, for {count} {side}s.")
    return tuple(scales)


def _checked_domain(domain: Any, names: Sequence[str] | None, scales: tuple[str, ...]) -> Tensor:
    """Return the box (n_z, 2) in the order of `names`. The range of an integer input shrinks to whole values."""
    n_z = len(scales)
    if is_frame(domain) and not set(names or ()) & set(domain.columns):
        domain = domain.T  # it has a row for each input, and not a column
    ranges = columns_in_order(domain, names, "domain", "input_names")
    box = torch.atleast_2d(as_float64(ranges, "domain"))
    if box.shape != (n_z, 2):
        raise InputError(
            f"domain needs one (low, high) row for each of the {n_z} inputs: expected shape ({n_z}, 2), "
            f"got {tuple(box.shape)}. They are what inputs returns, by default (t, *x)."
        )
    for row, (low, high) in enumerate(box.tolist()):
        if low > high:
            raise InputError(f"domain row {row} must be (low, high) with low ≤ high; got ({low}, {high}).")
        if scales[row] == "integer":
            box[row] = box.new_tensor([math.ceil(low), math.floor(high)])
            if box[row, 0] > box[row, 1]:
                raise InputError(f'domain row {row}, ({low}, {high}), has no whole value, but its input is "integer".')
    return box
