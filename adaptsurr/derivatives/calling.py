"""What a call of a user's function takes and gives: tensors, or NumPy arrays.

Helpers such as `Control` are called from within users' functions, and must answer in the same kind of array. They ask
this module what kind of call is in progress.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np
import torch
from torch import Tensor

from adaptsurr.basics.tensors import F64

_inside_numpy = ContextVar("inside_numpy", default=False)
_column_count = ContextVar("column_count", default=0)


class NumpyCall:
    """The context of a call with NumPy arrays. It silences floating-point warnings, as a trial may go anywhere.

    It is entered for every call of the rates, and a class costs less than a generator does.
    """

    def __enter__(self) -> None:
        self._token = _inside_numpy.set(True)
        self._quiet = np.errstate(all="ignore")
        self._quiet.__enter__()

    def __exit__(self, *error: Any) -> None:
        self._quiet.__exit__(*error)
        _inside_numpy.reset(self._token)


@contextmanager
def call_by_columns(n_points: int) -> Iterator[None]:
    """Enter the context of a call whose NumPy arrays have a column for each of so many points."""
    token = _column_count.set(n_points)
    try:
        with NumpyCall():
            yield
    finally:
        _column_count.reset(token)


def inside_numpy() -> bool:
    """Say whether the function that is being called is written for NumPy, and so wants no tensor."""
    return _inside_numpy.get()


def column_count() -> int:
    """Return the number of points in the call that is being made if it has a column for each, and otherwise zero."""
    return _column_count.get()


def as_numpy_argument(argument: Tensor) -> Any:
    """Return a float or a new array, as `solve_ivp` would pass it."""
    return argument.item() if argument.dim() == 0 else argument.detach().numpy().copy()


def as_given(value: Any) -> Any:
    """Return the value in the kind of array that the function which is being called was given."""
    return as_array(value) if inside_numpy() else as_tensor(value)


def as_tensor(value: Any) -> Tensor:
    """Return a function's result as a float64 tensor. The entries of a list keep their derivatives."""
    if isinstance(value, Tensor):
        return value if value.dtype == F64 else value.to(F64)
    if isinstance(value, list | tuple):
        return torch.stack([as_tensor(item).squeeze() for item in value])
    if value is None:
        raise TypeError("it returned None")
    return torch.as_tensor(value, dtype=F64)


def as_array(value: Any) -> np.ndarray:
    """Return a function's result as a new float64 array, with NaN for each number that has an imaginary part."""
    if value is None:
        raise TypeError("it returned None")
    is_sequence = isinstance(value, list | tuple)
    n_columns = _column_count.get()
    if is_sequence and n_columns:  # a constant among its entries holds for all the points
        return np.vstack([np.broadcast_to(item, (*item.shape[:-1], n_columns)) for item in map(as_array, value)])
    try:
        array = value.detach().numpy().copy() if isinstance(value, Tensor) else np.array(value)
    except ValueError:  # a list that mixes numbers with arrays
        array = np.hstack([as_array(item).ravel() for item in value])
    if array.dtype.kind == "c":
        return np.where(array.imag == 0, array.real, np.nan)
    if is_sequence and array.shape[1:] == (1,) and isinstance(value[0], np.ndarray):
        array = array[:, 0]  # as in [-g, g], for one output
    return array.astype(float, copy=False)
