"""A function that is written in torch, for a solver that calls it thousands of times at one point each."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from torch import Tensor

from adaptsurr.basics.spacing import golden_fractions
from adaptsurr.errors import InputError
from adaptsurr.tracing.operations import Operation
from adaptsurr.tracing.recording import as_numpy, as_torch, record

# Ways through the function's `if`s that are recorded. A call tries them in turn, so further ones are left to torch.
_MOST_BRANCHES = 12

# A recording is checked at a second point, which is this share of each argument away: far enough for the value to
# change by more than rounding, and near enough to stay on the same branch as a rule.
_NUDGE = 1e-4
# There it may be off by this share of the value's change. One that missed a dependence is off by all of it.
_SHARE_OF_CHANGE = 0.1
# It may also be off by this share of the value. An ill-conditioned surrogate's sums differ so much with their order.
_ROUNDING = 1e-7


class Traced:
    """A torch function that takes and returns NumPy values. Its first call is recorded, and later ones repeat that.

    A function that cannot be recorded is simply called. Only solvers use this: the residual of their result is taken
    with the function itself, so a recording that is wrong shows as the solver's error, and never hides from the bound.
    """

    def __init__(self, function: Callable[..., Tensor]) -> None:
        self._function = function
        self._branches: list[Operation] = []  # a recording for each way through the `if`s that has been taken
        self._recordings_left = _MOST_BRANCHES

    @property
    def in_numpy(self) -> bool:
        """Whether any call has been recorded."""
        return bool(self._branches)

    def __call__(self, *arguments: Any) -> Any:
        for branch in self._branches:
            value = branch(*arguments)
            if value is not None:
                return value

        value = self._in_torch(arguments)
        if not self._recordings_left or not np.isfinite(value).all():  # such a value cannot check a recording
            return value

        recorded = record(self._function, as_torch(arguments))
        if recorded is None or not self._agrees_nearby(recorded, arguments, value):
            self._recordings_left = 0
            return value
        self._recordings_left -= 1
        self._branches.append(recorded)
        return recorded(*arguments)  # not `value`, so that the rounding is the same whenever it was recorded

    def _in_torch(self, arguments: tuple[Any, ...]) -> Any:
        return as_numpy(self._function(*as_torch(arguments)))

    def _agrees_nearby(self, branch: Operation, arguments: tuple[Any, ...], value: Any) -> bool:
        """Return whether a recording follows the function to a point beside the recorded one, where it gave `value`.

        Some operations bypass the recorder, such as torch.func's transforms. Their results would be frozen.
        """
        if branch(*arguments) is None:  # a guard fails even at the point where it was recorded
            return False
        beside = tuple(map(nudged, arguments))
        try:
            found = branch(*beside)
            expected = self._in_torch(beside)
        except (InputError, IndexError):  # the point beside is refused, or off the end of a table
            return False
        if found is None:  # that is on another branch, so there is only the recorded point to go by
            found = branch(*arguments)
            expected = value
        allowed = _SHARE_OF_CHANGE * np.abs(expected - value) + _ROUNDING * np.abs(expected)
        return not (np.abs(found - expected) > allowed).any()


def nudged(argument: Any) -> Any:
    """Return the array with each entry moved a little, and by another share of its size, so that no changes cancel."""
    shares = 1 + golden_fractions(np.arange(argument.size)).reshape(argument.shape)
    sizes = np.where(argument == 0, 1.0, argument)
    return argument + _NUDGE * shares * sizes
