"""The one wrapper round torchdiffeq. It hands out accepted steps and leaves every judgement to its caller."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.integrate import Radau
from torch import Tensor
from torchdiffeq import odeint

from adaptsurr._tensors import F64, ROUNDOFF

Rhs = Callable[[Tensor, Tensor], Tensor]

# The weights of the seven stages in the quartic term of Dormand and Prince's continuous extension.
_BUMP = torch.tensor(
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
_ERROR = (2 / 3) * torch.tensor(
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
    rise, m0, m1, m2 = x1 - x0, h * slope0, h * slope1, h * bump
    return torch.stack([x0, m0, 3 * rise - 2 * m0 - m1 + m2, m0 + m1 - 2 * (rise + m2), m2], -2)


class Accuracy(NamedTuple):
    """A step's error must be within atol + rtol·|x − origin|."""

    rtol: float
    atol: Tensor  # (n_s, n_x)
    max_step: float
    stops: tuple[float, ...]  # times at which a step must end
    work: float  # the most calls of the right-hand side, or their like
    origin: Tensor | None = None  # (n_s, n_x), or None for zero


class StepUnderflow(Exception):
    """No step, however short, met the tolerance."""


class _Stop(Exception):
    """Leaves odeint, which has no other way to end early."""


def inside(start: Tensor, end: Tensor) -> tuple[Tensor, Tensor]:
    """The interval less a few roundoffs, so that nothing evaluated in it sees the other side of a jump."""
    least = (end - start).clamp(max=1.0)
    return start + 16 * ROUNDOFF * torch.maximum(start.abs(), least), end - 16 * ROUNDOFF * torch.maximum(
        end.abs(), least
    )


class Explicit:
    """Dormand-Prince 5(4) over one smooth piece. `accept` sees each step, and ends the solve by returning False."""

    def __init__(self, rhs: Rhs, span: tuple[float, float], accept: Callable[[Step], bool]) -> None:
        self._rhs, self._span, self._accept = rhs, torch.tensor(span, dtype=F64), accept
        self._end = span[1]
        self._inside = tuple(bound.item() for bound in inside(*self._span))
        self._stages: deque[tuple[Tensor, Tensor]] = deque(maxlen=6)
        self._slope: Tensor | None = None
        self._origin: Tensor | None = None

    def run(self, x0: Tensor, accuracy: Accuracy, first_step: float) -> None:
        self._origin = accuracy.origin
        y0 = x0 if self._origin is None else x0 - self._origin
        # Without step_t and first_step, torchdiffeq evaluates beyond the end.
        options = {"step_t": self._span[1:], "first_step": first_step, "max_step": accuracy.max_step, "norm": _worst}
        with suppress(_Stop):
            odeint(self, y0, self._span, rtol=accuracy.rtol, atol=accuracy.atol, method="dopri5", options=options)

    def stiffness(self) -> float:
        """The size of the dominant eigenvalue, from the last step's two stages at its end."""
        *_, (x_a, f_a), (x_b, f_b) = self._stages
        return ((f_b - f_a).norm(dim=-1) / (x_b - x_a).norm(dim=-1)).nan_to_num(0, 0).max().item()

    def __call__(self, t: Tensor, y: Tensor) -> Tensor:
        x = _from_origin(y, self._origin)
        f = self._rhs(t.clamp(*self._inside), x)
        self._stages.append((x, f))
        if self._slope is None:
            self._slope = f
        return f

    def callback_step(self, t: Tensor, y: Tensor, dt: Tensor) -> None:
        if dt.item() <= 8 * ROUNDOFF * abs(t.item()) + 1e-40 * abs(self._end - t.item()):
            raise StepUnderflow

    def callback_accept_step(self, t: Tensor, y: Tensor, dt: Tensor) -> None:
        assert self._slope is not None
        x1, f1 = self._stages[-1]  # the method's last stage is the step's result
        t1 = t.item() + dt.item()
        last = t1 >= self._inside[1]
        bump = torch.stack([self._slope, *(f for _, f in self._stages)], -1) @ _BUMP
        step = Step(t.item(), self._end if last else t1, _from_origin(y, self._origin), x1, self._slope, f1, bump)
        self._slope = f1
        if not self._accept(step) or last:
            raise _Stop


class Implicit:
    """Radau IIA over one smooth piece, through torchdiffeq's SciPy wrapper. `jacobian` gives SciPy's matrix."""

    def __init__(self, rhs: Rhs, span: tuple[float, float], accept: Callable[[Step], bool], jacobian: Rhs) -> None:
        self._rhs, self._span, self._accept, self._jacobian = rhs, torch.tensor(span, dtype=F64), accept, jacobian
        self._inside = tuple(bound.item() for bound in inside(*self._span))

    def run(self, x0: Tensor, accuracy: Accuracy, first_step: float) -> None:
        origin = accuracy.origin

        def jacobian(t: float, y: np.ndarray) -> Any:
            x = _from_origin(torch.tensor(y).reshape(x0.shape), origin)
            return self._jacobian(torch.tensor(t, dtype=F64).clamp(*self._inside), x)

        def report(solver: Radau) -> None:
            t0, t1 = solver.t_old, solver.t
            a, b, c, d = torch.tensor(solver.dense_output()(np.linspace(t0, t1, 4)).T).reshape(4, *x0.shape)
            slopes = (18 * (b - a) - 9 * (c - a) + 2 * (d - a)), (18 * (d - c) - 9 * (d - b) + 2 * (d - a))
            first, last = (slope / (2 * (t1 - t0)) for slope in slopes)
            if not self._accept(Step(t0, t1, _from_origin(a, origin), _from_origin(d, origin), first, last, 0 * a)):
                raise _Stop

        # The wrapper passes on no Jacobian, reports no steps and hides failure, but it takes a solver class.
        class Reporting(Radau):
            def __init__(self, *args: Any, min_step: float, **options: Any) -> None:
                super().__init__(*args, jac=jacobian, first_step=first_step, **options)

            def step(self) -> None:
                try:
                    super().step()
                except ValueError as error:
                    if "NaN" not in str(error):
                        raise
                    raise StepUnderflow from error
                if self.status == "failed":
                    raise StepUnderflow
                report(self)

        with suppress(_Stop), np.errstate(all="ignore"):
            odeint(
                lambda t, y: self._rhs(t.clamp(*self._inside), _from_origin(y, origin)),
                x0 if origin is None else x0 - origin,
                self._span,
                rtol=accuracy.rtol,
                atol=accuracy.atol.flatten().numpy(),
                method="scipy_solver",
                options={"solver": Reporting, "max_step": accuracy.max_step},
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
    return Steps(rise, slopes[0], slopes[-1], stages @ _BUMP, lengths * (stages @ _ERROR))


def _from_origin(y: Tensor, origin: Tensor | None) -> Tensor:
    """The state, from the displacement y that the solver works on."""
    return y if origin is None else y + origin


def _worst(scaled_error: Tensor) -> Tensor:
    """A maximum, since a mean hides one hard member. NaN counts as too large, so that the step shrinks."""
    return scaled_error.abs().max().nan_to_num(torch.inf)
