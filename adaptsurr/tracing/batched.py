"""A user's function with its Jacobian, for an optimiser that calls it thousands of times at many points each."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import torch

from adaptsurr.derivatives.function import Function
from adaptsurr.tracing.recording import as_torch, record
from adaptsurr.tracing.symbolic_operations import symbolic_operations
from adaptsurr.tracing.symbols import Listing
from adaptsurr.tracing.traced import nudged

_CHECKED_POINTS = 8  # of the first call. Each is checked where it is and beside that, since a guess may not move
_ROUNDING = 1e-9  # share of an entry's largest size at those points by which NumPy may differ from torch
_CHUNK = 2048  # points at once. Every intermediate value is kept until the end, and should stay in the cache

Differentiated = tuple[np.ndarray, np.ndarray | None]


class WrittenOut(NamedTuple):
    fill: Callable[..., None]  # from `Listing.compiled`
    n_out: int


class Batched:
    """Takes and returns NumPy arrays, with the points along their first axis.

    The first call records the function, writes it out with its derivatives, and compares both with torch's. If any of
    that fails, the `Function` itself is called. Only an optimiser's search uses this, and never the bound.
    """

    def __init__(self, function: Function, first_varied: int = 0, known: dict[str, WrittenOut] | None = None) -> None:
        """The derivatives by the arguments before `first_varied` are not needed, and may be given as zero.

        `known` keeps what was written out, by the function's name. It saves a recording, but not the comparison.
        """
        self._function = function
        self._first_varied = first_varied
        self._known = {} if known is None else known
        self._written: WrittenOut | None = None
        self._tried = False

    @property
    def in_numpy(self) -> bool:
        return self._written is not None

    def __call__(self, points: Sequence[np.ndarray], derivatives: bool) -> Differentiated:
        """The values (P, m), and if they are asked for, the derivatives (P, m, d) by the arguments end to end."""
        if not self._tried:
            self._tried = True
            self._trace(points)
        if self._written is None:
            return self._in_torch(points, derivatives)
        return _evaluate(self._written, points, derivatives)

    def _in_torch(self, points: Sequence[np.ndarray], derivatives: bool) -> Differentiated:
        tensors = as_torch(points)
        if not derivatives:
            return self._function(*tensors).detach().numpy(), None
        value, parts = self._function.jacobian(*tensors, wrt=tuple(range(self._first_varied, len(points))))
        skipped = value.new_zeros(*value.shape, self._count_skipped(points))
        return value.detach().numpy(), torch.cat([skipped, *parts], -1).numpy()

    def _trace(self, points: Sequence[np.ndarray]) -> None:
        if not self._function.by_autograd:  # it leaves torch, or cuts a derivative
            return
        rows = np.linspace(0, len(points[0]) - 1, _CHECKED_POINTS).astype(int)
        checked = [np.concatenate([argument[rows], nudged(argument[rows])]) for argument in points]
        with suppress(Exception):  # if the fault is the function's own, torch meets it again
            name = self._function.name
            written = self._known.pop(name, None) or self._write_out([argument[0] for argument in points])
            if written is not None and self._agrees(written, checked):
                self._written = self._known[name] = written

    def _write_out(self, point: list[np.ndarray]) -> WrittenOut | None:
        listing = Listing(sum(argument.size for argument in point))
        recorded = record(self._function.at, as_torch(point), symbolic_operations(listing))
        if recorded is None:
            return None
        symbols = iter(listing.inputs)
        arguments = [np.fromiter(symbols, object, argument.size).reshape(argument.shape) for argument in point]
        outputs = np.ravel(recorded(*arguments))
        return WrittenOut(listing.compiled(list(outputs)), len(outputs))

    def _agrees(self, written: WrittenOut, points: list[np.ndarray]) -> bool:
        """Where torch has no derivative, as beside a `where` that guards a root, any will do."""
        values, slopes = _evaluate(written, points, derivatives=True)
        true_values, true_slopes = self._in_torch(points, derivatives=True)
        assert slopes is not None and true_slopes is not None
        slopes = np.where(np.isfinite(true_slopes), slopes, true_slopes)
        needed = np.s_[..., self._count_skipped(points) :]
        same = _close(values, true_values) and _close(slopes[needed], true_slopes[needed])
        return same and self._function.by_autograd and bool(np.isfinite(true_values).all(1).any())

    def _count_skipped(self, points: Sequence[np.ndarray]) -> int:
        return sum(argument[0].size for argument in points[: self._first_varied])


def _evaluate(written: WrittenOut, points: Sequence[np.ndarray], derivatives: bool) -> Differentiated:
    count = len(points[0])
    inputs = np.concatenate([argument.reshape(count, -1).T for argument in points])
    values = np.empty((written.n_out, count))
    slopes = np.zeros((written.n_out, len(inputs), count)) if derivatives else None
    with np.errstate(all="ignore"):
        for start in range(0, count, _CHUNK):
            chunk = slice(start, start + _CHUNK)
            written.fill(inputs[:, chunk], values[:, chunk], None if slopes is None else slopes[..., chunk])
    return values.T, None if slopes is None else slopes.transpose(2, 0, 1)


def _close(found: np.ndarray, expected: Any) -> bool:
    size = abs(np.nan_to_num(expected, posinf=0, neginf=0)).max(0)
    return found.shape == expected.shape and np.allclose(found, expected, 0, _ROUNDING * size, equal_nan=True)
