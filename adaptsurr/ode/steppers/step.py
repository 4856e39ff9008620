"""What a step is, and many steps at once by torchdiffeq. `steppers` takes them one after another."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torchdiffeq import odeint

from adaptsurr.basics.tensors import F64, ROUNDOFF

Rhs = Callable[[Tensor, Tensor], Tensor]

# The weights of the seven stages in the quartic term of Dormand and Prince's continuous extension.
BUMP = torch.tensor(
    [
        -12715105075 / 11282082432,
        0,
        87487479700 / 32700410799,
        -10690763975 / 1880347072,
        701980252875 / 199316789632,
        -1453857185 / 822651844,
        69997945 / 29380423,
    ],
    dtype=F64,
)
# And in the difference between their solutions of orders five and four, scaled as torchdiffeq scales it.
ERROR = (2 / 3) * torch.tensor(
    [71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40],
    dtype=F64,
)
STAGES = 6  # calls of the right-hand side for one step


class Step(NamedTuple):
    """An accepted step: the cubic with these values and slopes, each (n_s, n_x), plus bump·h·s²(1 − s)²."""

    t0: float
    t1: float
    x0: Tensor
    x1: Tensor
    slope0: Tensor
    slope1: Tensor
    bump: Tensor

    def powers(self) -> Tensor:
        """The coefficients of s⁰ to s⁴: (n_s, 5, n_x)."""
        return quartic(self.t1 - self.t0, *self[2:])

    def until(self, time: float) -> Step:
        """The same polynomial, over the first part."""
        h, powers, exponents = self.t1 - self.t0, self.powers(), torch.arange(5, dtype=F64)
        s = (time - self.t0) / h
        slope = (exponents[1:] * s ** exponents[:-1]) @ powers[:, 1:] / h
        return Step(self.t0, time, self.x0, s**exponents @ powers, self.slope0, slope, self.bump * s**3)


def quartic(h: Tensor | float, x0: Tensor, x1: Tensor, slope0: Tensor, slope1: Tensor, bump: Tensor) -> Tensor:
    return torch.stack(quartic_coefficients(h, x0, x1, slope0, slope1, bump), -2)


def quartic_coefficients(h: Any, x0: Any, x1: Any, slope0: Any, slope1: Any, bump: Any) -> list[Any]:
    """Of s⁰ to s⁴, from the fields of a `Step` of length h, as tensors or as arrays."""
    rise, m0, m1, m2 = x1 - x0, h * slope0, h * slope1, h * bump
    return [x0, m0, 3 * rise - 2 * m0 - m1 + m2, m0 + m1 - 2 * (rise + m2), m2]


class Accuracy(NamedTuple):
    """A step's error must be within atol + rtol·|x − origin|."""

    rtol: float
    atol: Tensor  # (n_s, n_x)
    max_step: float
    stops: tuple[float, ...]  # times at which a step must end
    work: float  # the most calls of the right-hand side, or their like
    origin: Tensor | None = None  # (n_s, n_x), or None for zero


class _Stop(Exception):
    """Leaves odeint, which has no other way to end early."""


def inside(start: Tensor, end: Tensor) -> tuple[Tensor, Tensor]:
    """The interval less a few roundoffs, so that nothing evaluated in it sees the other side of a jump."""
    least = (end - start).clamp(max=1.0)
    return start + 16 * ROUNDOFF * torch.maximum(start.abs(), least), end - 16 * ROUNDOFF * torch.maximum(
        end.abs(), least
    )


def unit_step(rhs: Rhs, y0: Tensor) -> Tensor:
    """One Dormand-Prince step from 0 to 1, for a batch of intervals already cut short enough."""
    span = torch.tensor([0.0, 1.0], dtype=F64)
    stages: deque[Tensor] = deque(maxlen=1)

    class OneStep:
        def __call__(self, s: Tensor, y: Tensor) -> Tensor:
            stages.append(y)
            return rhs(s, y)

        def callback_accept_step(self, *_: Tensor) -> None:
            raise _Stop  # skips the interpolant, which would cost as much as the step

    with suppress(_Stop):
        odeint(OneStep(), y0, span, method="dopri5", options={"first_step": 1.0, "norm": lambda _: span[0]})
    return stages[0]


class Steps(NamedTuple):
    """K steps, with the fields of `Step` where they share a name: (n_s, K, n_x) each."""

    rise: Tensor  # of the state
    slope0: Tensor
    slope1: Tensor
    bump: Tensor
    error: Tensor


def batched_steps(rhs: Rhs, knots: Tensor, x0: Tensor) -> Steps:
    """One Dormand-Prince step over each interval between the knots (K + 1,), from the states x0 (n_s, K, n_x)."""
    start, end, slopes = knots[:-1], knots[1:], []
    lengths, within = (end - start)[:, None], inside(start, end)

    def on_unit_interval(s: Tensor, rise: Tensor) -> Tensor:
        t = start.lerp(end, s).clamp(*within)
        slopes.append(rhs(t.expand(len(x0), -1), x0 + rise))
        return lengths * slopes[-1]

    rise = unit_step(on_unit_interval, torch.zeros_like(x0))
    stages = torch.stack(slopes, -1)
    return Steps(rise, slopes[0], slopes[-1], stages @ BUMP, lengths * (stages @ ERROR))
