"""A function that is written in torch, for a solver that calls it thousands of times at one point each."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from torch import Tensor

from adaptsurr.basics.tensors import golden_fractions
from adaptsurr.errors import InputError
from adaptsurr.tracing.operations import Operation
from adaptsurr.tracing.recording import as_numpy, as_torch, record

_MOST_BRANCHES = 12  # ways through the function's `if`s that are recorded. Further ones are left to torch
_NUDGE = 1e-4  # of the arguments, for the second point at which a recording is tried
_SHARE_OF_CHANGE = 0.1  # between the two points, by which it may be off. One that missed a dependence is off by all
_ROUNDING = 1e-7  # of a value. An ill-conditioned surrogate's sums differ by this much with their order


class Traced:
    """Takes and returns NumPy values. Its first call is recorded, and later ones repeat those operations in NumPy.

    A function that cannot be recorded is simply called. Only solvers use this: the residual of their result is taken
    with the function itself, so a recording that is wrong shows as the solver's error, and never hides from the bound.
    """

    def __init__(self, function: Callable[..., Tensor]) -> None:
        self._function = function
        self._branches: list[Operation] = []
        self._recordings_left = _MOST_BRANCHES

    @property
    def in_numpy(self) -> bool:
        return bool(self._branches)

    def __call__(self, *arguments: Any) -> Any:
        for branch in self._branches:
            if (value := branch(*arguments)) is not None:
                return value
        value = self._in_torch(arguments)
        if self._recordings_left and np.isfinite(value).all():
            self._recordings_left -= 1
            recorded = record(self._function, as_torch(arguments))
            if recorded is not None and self._holds_nearby(recorded, arguments, value):
                self._branches.append(recorded)
                return recorded(*arguments)  # so that the rounding is the same whenever it was recorded
            self._recordings_left = 0
        return value

    def _in_torch(self, arguments: tuple[Any, ...]) -> Any:
        return as_numpy(self._function(*as_torch(arguments)))

    def _holds_nearby(self, branch: Operation, arguments: tuple[Any, ...], value: Any) -> bool:
        """Some paths pass the recorder by, such as torch.func's transforms. Their results would stay as they were."""
        if branch(*arguments) is None:
            return False
        beside = tuple(map(nudged, arguments))
        try:
            found, expected = branch(*beside), self._in_torch(beside)
        except (InputError, IndexError):
            return False
        if found is None:  # another branch, so there is only the recorded point to go by
            found, expected = branch(*arguments), value
        allowed = _SHARE_OF_CHANGE * np.abs(expected - value) + _ROUNDING * np.abs(expected)
        return not (np.abs(found - expected) > allowed).any()


def nudged(argument: Any) -> Any:
    """With each entry moved a little, and by another share of its size."""
    shares = 1 + golden_fractions(np.arange(argument.size)).reshape(argument.shape)
    return argument + _NUDGE * shares * np.where(argument == 0, 1.0, argument)
