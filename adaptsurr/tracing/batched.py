"""A user's function with its Jacobian, for an optimiser that calls it thousands of times at many points each.

Shapes: there are P points. The function has m outputs, and its arguments, laid end to end, have d entries.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import torch

from adaptsurr.derivatives.function import Function
from adaptsurr.tracing.recording import as_torch, record
from adaptsurr.tracing.symbolic_operations import symbolic_operations
from adaptsurr.tracing.symbols import Listing
from adaptsurr.tracing.traced import nudged

# Points of the first call at which the generated code is compared with torch. More would cost more calls of autograd.
# Each is checked where it is and beside that, since all the points of an initial guess may be the same.
_CHECKED_POINTS = 8
_ROUNDING = 1e-9  # share of an entry's largest size at those points by which NumPy may differ from torch
_POINTS_AT_ONCE = 2048  # every intermediate value is kept until the end, and they should stay in the cache

ValuesAndJacobians = tuple[np.ndarray, np.ndarray | None]  # (P, m), and (P, m, d) if they were asked for


class GeneratedCode(NamedTuple):
    """Straight-line NumPy code for a function and its Jacobian."""

    fill: Callable[..., None]  # from `Listing.compiled`
    n_outputs: int

    def evaluate(self, points: Sequence[np.ndarray], derivatives: bool) -> ValuesAndJacobians:
        """Run the code. It has the points on the last axis, so that each scalar of the function is one array."""
        n_points = len(points[0])
        inputs = np.concatenate([argument.reshape(n_points, -1).T for argument in points])
        values = np.empty((self.n_outputs, n_points))
        jacobians = np.zeros((self.n_outputs, len(inputs), n_points)) if derivatives else None
        with np.errstate(all="ignore"):
            for start in range(0, n_points, _POINTS_AT_ONCE):
                block = slice(start, start + _POINTS_AT_ONCE)
                block_jacobians = None if jacobians is None else jacobians[..., block]
                self.fill(inputs[:, block], values[:, block], block_jacobians)
        if jacobians is None:
            return values.T, None
        return values.T, jacobians.transpose(2, 0, 1)


class Batched:
    """A function that takes and returns NumPy arrays, with the points along their first axis.

    The first call records the function, generates code for it and its derivatives, and compares both with torch's. If
    any of that fails, the `Function` itself is called. Only an optimiser's search uses this, and never the bound.

    Args:
        function: The user's function.
        first_varied: The derivatives by the arguments before this one are not needed, and may be given as zero.
        known: A cache of generated code by the function's name. It saves a recording, but not the comparison.
    """

    def __init__(
        self, function: Function, first_varied: int = 0, known: dict[str, GeneratedCode] | None = None
    ) -> None:
        self._function = function
        self._first_varied = first_varied
        self._cache = {} if known is None else known
        self._code: GeneratedCode | None = None
        self._has_been_called = False

    @property
    def in_numpy(self) -> bool:
        """Whether generated code has taken the function's place."""
        return self._code is not None

    def __call__(self, points: Sequence[np.ndarray], derivatives: bool) -> ValuesAndJacobians:
        """Return the values (P, m) and, if `derivatives`, the Jacobians (P, m, d). `points` has each argument."""
        if not self._has_been_called:
            self._has_been_called = True
            self._code = self._checked_code(points)
        if self._code is None:
            return self._in_torch(points, derivatives)
        return self._code.evaluate(points, derivatives)

    def _in_torch(self, points: Sequence[np.ndarray], derivatives: bool) -> ValuesAndJacobians:
        tensors = as_torch(points)
        if not derivatives:
            return self._function(*tensors).detach().numpy(), None
        varied = tuple(range(self._first_varied, len(points)))
        values, by_varied = self._function.jacobian(*tensors, wrt=varied)
        by_fixed = values.new_zeros(*values.shape, self._n_fixed_entries(points))
        return values.detach().numpy(), torch.cat([by_fixed, *by_varied], -1).numpy()

    def _checked_code(self, points: Sequence[np.ndarray]) -> GeneratedCode | None:
        """Return code from the cache or newly generated, if it agrees with torch at some of these points."""
        if not self._function.by_autograd:  # it leaves torch, or cuts a derivative
            return None
        rows = np.linspace(0, len(points[0]) - 1, _CHECKED_POINTS).astype(int)
        checked_points = [np.concatenate([argument[rows], nudged(argument[rows])]) for argument in points]
        name = self._function.name
        with suppress(Exception):  # if the fault is the function's own, torch meets it again
            # Cached code is taken out, so that it is gone if it no longer agrees.
            code = self._cache.pop(name, None) or self._generate([argument[0] for argument in points])
            if code is not None and self._agrees_with_torch(code, checked_points):
                self._cache[name] = code
                return code
        return None

    def _generate(self, point: list[np.ndarray]) -> GeneratedCode | None:
        """Record the function at one point, and run the recording on symbols, which write the code."""
        listing = Listing(n_inputs=sum(argument.size for argument in point))
        recorded = record(self._function.at, as_torch(point), symbolic_operations(listing))
        if recorded is None:
            return None
        symbols = iter(listing.inputs)
        arguments = [np.fromiter(symbols, object, argument.size).reshape(argument.shape) for argument in point]
        outputs = list(np.ravel(recorded(*arguments)))
        return GeneratedCode(listing.compiled(outputs), len(outputs))

    def _agrees_with_torch(self, code: GeneratedCode, points: list[np.ndarray]) -> bool:
        values, jacobians = code.evaluate(points, derivatives=True)
        true_values, true_jacobians = self._in_torch(points, derivatives=True)
        assert jacobians is not None and true_jacobians is not None
        if not self._function.by_autograd:  # that call has just shown a cut derivative
            return False
        is_defined = np.isfinite(true_values).all(1)
        if not is_defined.any():
            return False

        # Where torch has no derivative, as beside a `where` that guards a root, any will do.
        jacobians = np.where(np.isfinite(true_jacobians), jacobians, true_jacobians)
        varied = np.s_[..., self._n_fixed_entries(points) :]
        return _are_close(values, true_values) and _are_close(jacobians[varied], true_jacobians[varied])

    def _n_fixed_entries(self, points: Sequence[np.ndarray]) -> int:
        """Return how many leading columns of the Jacobian belong to the arguments that are not varied."""
        return sum(argument[0].size for argument in points[: self._first_varied])


def _are_close(found: np.ndarray, expected: np.ndarray) -> bool:
    """Compare each entry relative to its largest finite size over the points."""
    if found.shape != expected.shape:
        return False
    size = abs(np.nan_to_num(expected, posinf=0, neginf=0)).max(0)
    return np.allclose(found, expected, rtol=0, atol=_ROUNDING * size, equal_nan=True)
