"""The float64 constants, and the conversion of what users pass into tensors."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from adaptsurr.basics.arrays import float_array
from adaptsurr.errors import InputError

F64 = torch.float64
ROUNDOFF = torch.finfo(F64).eps  # the distance from 1 to the next float64, about 2.2e-16
TINY = 1e-300  # the least divisor, so that 0/0 is 0. It is far below any quantity in any unit
LARGEST = 1e300  # stands in for infinity where that would give NaN, or is not allowed


def as_float64(value: Any, name: str, *, finite: bool = True) -> Tensor:
    """Return a float64 copy of numbers that are given as a scalar, nested lists, an array or a tensor.

    Raise an InputError about `name` if they are no regular array or, with `finite`, if one is NaN or infinite.
    """
    tensor = torch.from_numpy(float_array(value, name))
    if finite and not tensor.isfinite().all():
        index = (~tensor.isfinite()).nonzero()[0].tolist()
        place = f" at index {index}" if index else ""
        raise InputError(f"{name} must be finite; got {tensor[tuple(index)].item()}{place}.")
    return tensor


def domain_width(domain: Tensor) -> Tensor:
    """Return a positive width (n_z,) for each range of the domain (n_z, 2), by which an input can be scaled.

    A range that is a single value gets that value's size, or 1 if the value is zero.
    """
    low, high = domain.unbind(1)
    size = torch.where(high != 0, high.abs(), 1.0)
    return torch.where(high > low, high - low, size)
