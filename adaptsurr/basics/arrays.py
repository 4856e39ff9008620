"""Conversion of what users pass into NumPy arrays. A simulator's worker uses it, and so it must not load torch."""

from __future__ import annotations

import sys
from typing import Any

import numpy as np

from adaptsurr.errors import InputError

_REAL_KINDS = "fiub"  # NumPy's codes for floats, signed and unsigned integers, and booleans


def float_array(value: Any, name: str) -> np.ndarray:
    """Return a float64 copy of numbers that are given as a scalar, nested lists, an array or a tensor.

    A missing value becomes NaN. Anything that is no regular array of real numbers raises an InputError about `name`.
    """
    try:
        array = np.asarray(_for_numpy(value))
        if array.dtype.kind not in _REAL_KINDS:
            raise TypeError(array.dtype)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be a regular array of numbers; got {value!r:.200}.") from error
    return np.array(array, dtype=np.float64, order="C")


def _for_numpy(value: Any) -> Any:
    """Convert what `np.asarray` would refuse or misread. Neither torch nor pandas is imported to recognise it."""
    if "torch" in sys.modules and isinstance(value, sys.modules["torch"].Tensor):
        return value.detach().cpu().numpy()
    if isinstance(value, np.ma.MaskedArray):  # what lies under a mask is no value
        return np.ma.filled(value.astype(np.float64), np.nan)
    if hasattr(value, "isna"):  # pandas, whose missing values and nullable columns are not NumPy's
        return value.astype("Float64").to_numpy(dtype=np.float64, na_value=np.nan)
    if type(value).__name__ == "NAType":  # pandas.NA
        return np.nan
    if isinstance(value, list | tuple):
        return [_for_numpy(item) for item in value]
    return value
