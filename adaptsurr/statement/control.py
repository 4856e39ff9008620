"""A control given as a table, with the breakpoints that it brings."""

from __future__ import annotations

import math
import os
from bisect import bisect_right
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.overrides import handle_torch_function, has_torch_function

from adaptsurr.basics.tensors import F64, as_float64
from adaptsurr.derivatives.numpy_function import inside_numpy
from adaptsurr.errors import InputError, unknown_name
from adaptsurr.tables.text_table import read_table

MAX_ROWS = 20_000
LINEAR = "interpolate_linearly"  # a column of ones, with which a table gives its own kind
_KINDS = ("held", "linear")


class _Default(str):
    """Equal to what a user may type, but told apart from it."""


_UNSAID = _Default("held")


class Control:
    """u(t) for use in `dynamics`. Pass its `breakpoints` to the Problem. Beyond the table, the end values hold.

    Args:
        times: Increasing: (n,).
        values: (n,), or (n, n_u) for several controls.
        kind: "held" keeps each value until the next time; "linear" interpolates.
    """

    def __init__(self, times: Any, values: Any, kind: str = "held") -> None:
        if kind not in _KINDS:
            raise unknown_name("kind", kind, _KINDS)
        t, u = as_float64(times, "times"), as_float64(values, "values")
        if t.dim() != 1 or u.dim() not in (1, 2) or len(u) != len(t) or not 0 < len(t) <= MAX_ROWS:
            raise InputError(
                f"A control needs times (n,) and values (n,) or (n, n_u), with n from 1 to {MAX_ROWS}; "
                f"got {tuple(t.shape)} and {tuple(u.shape)}."
            )
        if (row := _first_unsorted(t.tolist())) is not None:
            raise InputError(f"times must increase, but {t[row]:g} at index {row} follows {t[row - 1]:g}.")
        self.times, self.values, self.kind = t, u, kind
        self._times, self._shape, self._values = t, u.shape[1:], u.reshape(len(t), -1)
        rises = self._values.diff(dim=0)
        slopes = rises / t.diff()[:, None] if kind == "linear" else 0 * rises
        padded = torch.nn.functional.pad(slopes, (0, 0, 1, 1))
        self._slopes = padded[1:]
        self._table = torch.cat([t[:, None], self._values, self._slopes], 1)
        self._time_list = t.tolist()
        self._rows = torch.stack([t, self._values[:, 0], self._slopes[:, 0]], 1).tolist()
        breaks = t[padded.diff(dim=0).any(1)] if kind == "linear" else t[1:][rises.any(1)]
        self.breakpoints: tuple[float, ...] = tuple(breaks.tolist())

    @classmethod
    def from_csv(
        cls, path: str | os.PathLike[str], columns: str | Sequence[str], *, time: str = "t", kind: str = _UNSAID
    ) -> Control:
        """Read the column `time`, and one column (a scalar control) or a list of them.

        The default `kind` is "held", unless the file says otherwise, as those from `optimize` do.
        """
        names = [time, *([columns] if isinstance(columns, str) else columns)]
        table = read_table(path, names, MAX_ROWS, more=[LINEAR])
        for i, cells in enumerate(table.rows):
            for j, cell in enumerate(cells):
                if cell is None or not math.isfinite(cell):
                    raise InputError(f"{table.place(i, j)}: a control needs a finite number in every cell.")
        rows = torch.tensor(table.rows, dtype=F64).reshape(-1, len(table.names))
        rows, kind = rows[:, : len(names)], "linear" if kind is _UNSAID and rows[:, len(names) :].any() else str(kind)
        if (row := _first_unsorted(rows[:, 0].tolist())) is not None:
            raise InputError(f"{table.place(row, 0)}: times must increase, but {rows[row, 0]:g} does not.")
        return cls(rows[:, 0], rows[:, 1] if isinstance(columns, str) else rows[:, 1:], kind)

    def __call__(self, t: Any) -> Any:
        """(...) -> (...) or (..., n_u). It is a tensor, except within a function that is written for NumPy."""
        if inside_numpy() and isinstance(t, float) and not self._shape:  # the usual call, which arrays would slow down
            start, value, slope = self._rows[max(bisect_right(self._time_list, t) - 1, 0)]
            return np.float64(value + slope * max(t - start, 0.0))
        if inside_numpy():
            times, values, slopes = self._times.numpy(), self._values.numpy(), self._slopes.numpy()
            t = np.maximum(t, times[0])
            i = times[1:].searchsorted(t, "right")
            return (values[i] + slopes[i] * (t - times[i])[..., None]).reshape((*t.shape, *self._shape))[()]
        u = piecewise_linear(torch.as_tensor(t, dtype=F64), self._times, self._table)
        return u if self._shape else u[..., 0]


def piecewise_linear(t: Tensor, times: Tensor, table: Tensor) -> Tensor:
    """(...) -> (..., n_u). Each row of the table has a piece's time, then its n_u values, then its n_u slopes.

    A recording sees this as one operation, which has its own entry in `tracing.operations`.
    """
    if has_torch_function((t,)):
        return handle_torch_function(piecewise_linear, (t,), t, times, table)
    t = t.clamp(min=times[0])
    row = torch.searchsorted(times[1:], t.detach().contiguous(), right=True)
    n_u = table.shape[1] // 2
    start, values, slopes = torch.nn.functional.embedding(row, table).split([1, n_u, n_u], -1)
    return values + slopes * (t[..., None] - start)


def _first_unsorted(times: list[float]) -> int | None:
    return next((i for i in range(1, len(times)) if times[i] <= times[i - 1]), None)
