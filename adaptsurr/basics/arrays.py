"""Conversion of what users pass into NumPy arrays. A simulator's worker uses it, and so it must not load torch."""

from __future__ import annotations

import sys
from typing import Any

import numpy as np

from adaptsurr.errors import InputError


def float_array(value: Any, name: str) -> np.ndarray:
    """A float64 copy of numbers given as a scalar, nested lists, an array or a tensor. A missing value becomes NaN."""
    try:
        array = np.asarray(_plain(value))
        if array.dtype.kind not in "fiub":
            raise TypeError(array.dtype)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be a regular array of numbers; got {value!r:.200}.") from error
    return np.array(array, dtype=np.float64, order="C")


def _plain(value: Any) -> Any:
    if "torch" in sys.modules and isinstance(value, sys.modules["torch"].Tensor):
        return value.detach().cpu().numpy()
    if isinstance(value, np.ma.MaskedArray):  # what lies under a mask is no value
        return np.ma.filled(value.astype(np.float64), np.nan)
    if hasattr(value, "isna"):  # pandas, whose missing values and nullable columns are not NumPy's
        return value.astype("Float64").to_numpy(dtype=np.float64, na_value=np.nan)
    if type(value).__name__ == "NAType":
        return np.nan
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return value
