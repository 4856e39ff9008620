"""A control that is given as a table, with the breakpoints that it brings.

Both kinds are stored as straight pieces. Piece i starts at times[i], and on it u(t) = values[i] + slopes[i] (t −
times[i]). A held control has slopes of zero, and so has the last piece of any control.
"""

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
from adaptsurr.derivatives.calling import inside_numpy
from adaptsurr.errors import InputError, unknown_name
from adaptsurr.tables.text_table import read_table

MAX_ROWS = 20_000  # each may be a breakpoint, which costs the solver at least one of its limited number of steps
LINEAR_COLUMN = "interpolate_linearly"  # a column of ones, by which a file says that its control is linear
_KINDS = ("held", "linear")


class _Default(str):
    """A default argument that equals what a user may type, but can be told apart from it by `is`."""


_HELD_BY_DEFAULT = _Default("held")


class Control:
    """A function of time u(t) that is given as a table, for use in `dynamics` or as a `Variable`'s value.

    Before the first time and after the last, the end values hold. If you call it in `dynamics`, pass its `breakpoints`
    to the Problem, so that no step of the solver crosses a jump or a corner.

    Args:
        times: Increasing times (n,), at most 20,000.
        values: The values at those times: (n,), or (n, n_u) for several controls.
        kind: "held" keeps each value until the next time, and "linear" interpolates.

    Attributes:
        times: The times, as a tensor.
        values: The values, as a tensor.
        kind: "held" or "linear".
        breakpoints: The times at which a held control jumps, or a linear one changes its slope.

    Raises:
        InputError: If the times do not increase, the shapes do not fit, or the kind is unknown.

    Example:
        >>> throttle = asr.Control([0, 1, 2], [0.0, 1.0, 1.0], kind="linear")
        >>> float(throttle(0.25))
        0.25
        >>> throttle.breakpoints
        (0.0, 1.0)
    """

    def __init__(self, times: Any, values: Any, kind: str = "held") -> None:
        if kind not in _KINDS:
            raise unknown_name("kind", kind, _KINDS)
        self.kind = kind
        self.times = as_float64(times, "times")
        self.values = as_float64(values, "values")
        _check_table(self.times, self.values)

        self._value_shape = self.values.shape[1:]  # () for a scalar control
        self._starts = self.values.reshape(len(self.times), -1)  # each piece's values at its start: (n, n_u)
        rises = self._starts.diff(dim=0)
        if kind == "linear":
            slopes = _with_flat_ends(rises / self.times.diff()[:, None])
            breakpoints = self.times[slopes.diff(dim=0).any(1)]
        else:
            slopes = _with_flat_ends(0 * rises)
            breakpoints = self.times[1:][rises.any(1)]
        self.breakpoints: tuple[float, ...] = tuple(breakpoints.tolist())
        self._slopes = slopes[1:]  # one for each piece, without the flat stretch before the table

        # The same pieces once more, in the forms that torch and plain Python look up fastest.
        self._table = torch.cat([self.times[:, None], self._starts, self._slopes], 1)
        self._time_list = self.times.tolist()
        self._scalar_pieces = torch.stack([self.times, self._starts[:, 0], self._slopes[:, 0]], 1).tolist()

    @classmethod
    def from_csv(
        cls,
        path: str | os.PathLike[str],
        columns: str | Sequence[str],
        *,
        time: str = "t",
        kind: str = _HELD_BY_DEFAULT,
    ) -> Control:
        r"""Read a control from a table in a text file.

        Args:
            path: The file, which has a header.
            columns: The name of one column for a scalar control, or a list of names for several.
            time: The name of the column of times.
            kind: "held" or "linear". The default is "held", unless the file says otherwise, as those that `optimize`
                writes do.

        Returns:
            The control.

        Raises:
            InputError: If the file cannot be read, a column or a number is missing, or the times do not increase.

        Example:
            >>> import pathlib, tempfile
            >>> with tempfile.TemporaryDirectory() as folder:
            ...     path = pathlib.Path(folder, "flap.csv")
            ...     _ = path.write_text("t,flap\n0,5\n2,15\n")
            ...     flap = asr.Control.from_csv(path, "flap")
            >>> float(flap(1.0))
            5.0
        """
        is_scalar = isinstance(columns, str)
        names = [time, columns] if isinstance(columns, str) else [time, *columns]
        table = read_table(path, names, MAX_ROWS, more=[LINEAR_COLUMN])
        for i, cells in enumerate(table.rows):
            for j, cell in enumerate(cells):
                if cell is None or not math.isfinite(cell):
                    raise InputError(f"{table.place(i, j)}: a control needs a finite number in every cell.")

        rows = torch.tensor(table.rows, dtype=F64).reshape(-1, len(table.names))
        times = rows[:, 0]
        values = rows[:, 1] if is_scalar else rows[:, 1 : len(names)]
        file_says_linear = rows[:, len(names) :].any()  # there is no such column in most files
        if kind is _HELD_BY_DEFAULT and file_says_linear:
            kind = "linear"

        unsorted = _first_unsorted(times.tolist())
        if unsorted is not None:
            raise InputError(f"{table.place(unsorted, 0)}: times must increase, but {times[unsorted]:g} does not.")
        return cls(times, values, str(kind))

    def __call__(self, t: Any) -> Any:
        """Evaluate the control.

        Args:
            t: A time, or times of any shape (...).

        Returns:
            The values: (...) for a scalar control, and otherwise (..., n_u). They are a tensor, except within a
            function of a Problem that is written for NumPy.
        """
        if not inside_numpy():
            u = piecewise_linear(torch.as_tensor(t, dtype=F64), self.times, self._table)
            return u if self._value_shape else u[..., 0]
        if isinstance(t, float) and not self._value_shape:
            return self._in_plain_python(t)
        return self._in_numpy(t)

    def _in_plain_python(self, t: float) -> np.float64:
        """Evaluate a scalar control at one time. This is the usual call, which arrays would slow down."""
        piece = max(bisect_right(self._time_list, t) - 1, 0)  # before the first time, the first value holds
        start_time, value, slope = self._scalar_pieces[piece]
        return np.float64(value + slope * max(t - start_time, 0.0))

    def _in_numpy(self, t: Any) -> Any:
        times = self.times.numpy()
        t = np.maximum(t, times[0])
        piece = times[1:].searchsorted(t, "right")
        elapsed = t - times[piece]
        u = self._starts.numpy()[piece] + self._slopes.numpy()[piece] * elapsed[..., None]
        return u.reshape((*t.shape, *self._value_shape))[()]  # [()] turns an array without axes into a scalar


def piecewise_linear(t: Tensor, times: Tensor, table: Tensor) -> Tensor:
    """Return u (..., n_u) at t (...). Each row of the table has a piece's time, its n_u values and its n_u slopes.

    A recording sees this as one operation, which has its own entry in `tracing.operations`.
    """
    if has_torch_function((t,)):
        return handle_torch_function(piecewise_linear, (t,), t, times, table)
    t = t.clamp(min=times[0])
    piece = torch.searchsorted(times[1:], t.detach().contiguous(), right=True)
    rows = torch.nn.functional.embedding(piece, table)  # table[piece], in a form that vmap can batch
    n_u = table.shape[1] // 2
    start_time, values, slopes = rows.split([1, n_u, n_u], -1)
    return values + slopes * (t[..., None] - start_time)


def _with_flat_ends(slopes: Tensor) -> Tensor:
    """Add the zero slopes before and after the table to those (n − 1, n_u) between its times."""
    return torch.nn.functional.pad(slopes, (0, 0, 1, 1))


def _check_table(times: Tensor, values: Tensor) -> None:
    shapes_fit = times.dim() == 1 and values.dim() in (1, 2) and len(values) == len(times)
    if not shapes_fit or not 0 < len(times) <= MAX_ROWS:
        raise InputError(
            f"A control needs times (n,) and values (n,) or (n, n_u), with n from 1 to {MAX_ROWS}; "
            f"got {tuple(times.shape)} and {tuple(values.shape)}."
        )
    row = _first_unsorted(times.tolist())
    if row is not None:
        raise InputError(f"times must increase, but {times[row]:g} at index {row} follows {times[row - 1]:g}.")


def _first_unsorted(times: list[float]) -> int | None:
    """Return the index of the first time that is not later than the one before it, or None."""
    return next((i for i in range(1, len(times)) if times[i] <= times[i - 1]), None)
