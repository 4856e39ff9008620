"""One Dormand-Prince step in torch, without error control, for a whole batch of intervals at once."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress

import torch
from torch import Tensor
from torchdiffeq import odeint

from adaptsurr.basics.tensors import F64

Rhs = Callable[[Tensor, Tensor], Tensor]


def unit_step(rhs: Rhs, y0: Tensor) -> Tensor:
    """Return y(1) after one step of y' = rhs(s, y) from y(0) = y0. The intervals must already be short enough."""
    span = torch.tensor([0.0, 1.0], dtype=F64)
    no_error = span[0]
    one_step = _OneStep(rhs, y0)
    with suppress(_Stop):
        odeint(one_step, y0, span, method="dopri5", options={"first_step": 1.0, "norm": lambda _: no_error})
    return one_step.last_stage


class _Stop(Exception):
    """Leaves odeint, which has no other way to end early."""


class _OneStep:
    """A right-hand side that stops odeint after its first step, and keeps the last stage, which is the result."""

    def __init__(self, rhs: Rhs, y0: Tensor) -> None:
        self._rhs = rhs
        self.last_stage = y0

    def __call__(self, s: Tensor, y: Tensor) -> Tensor:
        self.last_stage = y
        return self._rhs(s, y)

    def callback_accept_step(self, *_: Tensor) -> None:
        raise _Stop  # skips the interpolant, which would cost as much as the step
