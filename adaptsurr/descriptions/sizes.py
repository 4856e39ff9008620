"""Options that give a size for each output or answer, such as `noise` and `rtol`."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from adaptsurr.basics.labels import in_order
from adaptsurr.basics.tensors import as_float64
from adaptsurr.descriptions.terms import TermSpec
from adaptsurr.errors import InputError


def sizes_of(option: str, value: Any) -> Tensor:
    """Read a number or a list of numbers, none negative, as a vector."""
    sizes = torch.atleast_1d(as_float64(value, option))
    if sizes.dim() > 1 or not len(sizes) or (sizes < 0).any():
        raise InputError(f"{option} must be a number or a list of numbers, none negative; got {value!r}.")
    return sizes


def noise_of(noise: Any, term: TermSpec) -> Tensor:
    """Read the option `noise` for one term. It may be a dict by the names of the outputs."""
    return sizes_of("noise", in_order(noise, term.output_names, "noise", "output_names"))


def check_length(option: str, sizes: Tensor, count: int | None, what: str) -> None:
    """Raise InputError unless the option has one entry, or `count` of them. None means not yet known."""
    if count is not None and len(sizes) not in (1, count):
        raise InputError(f"{option} must be one number, or one for each {what}: expected {count}, got {len(sizes)}.")
