"""Steppers over one smooth piece of a run. Each hands out its accepted steps, and leaves every judgement to its caller.

They work in NumPy, on the members' states end to end, less the origin.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from scipy.integrate import RK45, Radau
from torch import Tensor

from adaptsurr.basics.tensors import F64, ROUNDOFF
from adaptsurr.ode.rates import Rates
from adaptsurr.ode.steppers.step import BUMP, ERROR, Accuracy, Step, inside

Jacobian = Callable[[float, np.ndarray], Any]

# The control of the step's length, as in torchdiffeq: see Hairer, Nørsett and Wanner, Solving ODEs I, section II.4.
_SAFETY = 0.9
_MOST_GROWTH = 10.0
_MOST_SHRINKING = 0.2
_ORDER = 5
_STAGE_TIMES = [*RK45.C[1:].tolist(), 1.0]
_TABLEAU = np.vstack([np.pad(RK45.A[1:], ((0, 0), (0, 1))), RK45.B])  # the last stage is at the step's result
_BUMP, _ERROR = BUMP.numpy(), ERROR.numpy()


class StepUnderflow(Exception):
    """No step, however short, met the tolerance."""


class _Stepper:
    def __init__(self, rates: Rates, span: tuple[float, float], x0: Tensor, accuracy: Accuracy) -> None:
        self._rates, self._span, self._accuracy, self._shape = rates, span, accuracy, x0.shape
        self._earliest, self._latest = (bound.item() for bound in inside(*torch.tensor(span, dtype=F64)))
        self._origin = None if accuracy.origin is None else accuracy.origin.numpy().ravel()
        self._y0 = x0.numpy().ravel() - (0.0 if self._origin is None else self._origin)
        self._atol = accuracy.atol.numpy().ravel()

    def _slope(self, t: float, y: np.ndarray) -> np.ndarray:
        return self._rates(self._time(t), self._state(y))

    def _time(self, t: float) -> float:
        return min(max(t, self._earliest), self._latest)

    def _state(self, y: np.ndarray) -> np.ndarray:
        return y if self._origin is None else y + self._origin

    def _step(self, t0: float, t1: float, y0: np.ndarray, y1: np.ndarray, *slopes_and_bump: np.ndarray) -> Step:
        rows = np.array([self._state(y0), self._state(y1), *slopes_and_bump])
        return Step(t0, t1, *torch.from_numpy(rows.reshape(5, *self._shape)).unbind())


class Explicit(_Stepper):
    """Dormand-Prince 5(4). It takes the steps that torchdiffeq's dopri5 takes, at a tenth of the cost."""

    def steps(self, h: float) -> Iterator[Step]:
        """From a first trial step of length h."""
        (t, end), y = self._span, self._y0
        slopes = np.empty((7, len(y)))
        slopes[0] = self._slope(t, y)
        while t < end:
            h = min(h, self._accuracy.max_step)
            if h <= 8 * ROUNDOFF * abs(t) + 1e-40 * (end - t):
                raise StepUnderflow
            h = min(h, end - t)
            stage, weights = y, h * _TABLEAU
            for i, share in enumerate(_STAGE_TIMES, 1):
                previous, stage = stage, y + weights[i - 1, :i] @ slopes[:i]
                slopes[i] = self._slope(t + share * h, stage)

            # A maximum, since a mean hides one hard member.
            tolerance = self._atol + self._accuracy.rtol * np.maximum(abs(y), abs(stage))
            error = h * float((abs(_ERROR @ slopes) / tolerance).max())
            if error <= 1:
                self._last_stages = previous, stage, slopes
                t1 = end if t + h >= self._latest else t + h
                yield self._step(t, t1, y, stage, slopes[0], slopes[6], _BUMP @ slopes)
                t, y, slopes[0] = t1, stage, slopes[6]
            h *= _growth(error)

    def stiffness(self) -> float:
        """The size of the dominant eigenvalue, from the last step's two stages at its end."""
        first, second, slopes = self._last_stages
        rise, run = ((b - a).reshape(self._shape) for a, b in ((slopes[5], slopes[6]), (first, second)))
        return float(np.nan_to_num(np.linalg.norm(rise, axis=1) / np.linalg.norm(run, axis=1), posinf=0).max())


def _growth(error: float) -> float:
    """The factor on a step's length after this error, in tolerances. NaN counts as too large."""
    if error == 0:
        return _MOST_GROWTH
    if error != error:
        return _MOST_SHRINKING
    return min(max(_SAFETY / error ** (1 / _ORDER), 1.0 if error < 1 else _MOST_SHRINKING), _MOST_GROWTH)


class Implicit(_Stepper):
    """SciPy's Radau IIA. `jacobian` gives its matrix, dense or sparse."""

    def __init__(
        self, rates: Rates, span: tuple[float, float], x0: Tensor, accuracy: Accuracy, jacobian: Jacobian
    ) -> None:
        super().__init__(rates, span, x0, accuracy)
        self._jacobian = jacobian

    def steps(self, h: float) -> Iterator[Step]:
        """From a first trial step of length h."""
        (start, end), accuracy = self._span, self._accuracy
        solver = Radau(
            self._slope,
            start,
            self._y0,
            end,
            max_step=accuracy.max_step,
            rtol=accuracy.rtol,
            atol=self._atol,
            jac=lambda t, y: self._jacobian(self._time(t), self._state(y)),
            first_step=h,
        )
        while solver.status == "running":
            try:
                solver.step()
            except ValueError as error:
                if "NaN" not in str(error):
                    raise
                raise StepUnderflow from error
            if solver.status == "failed":
                raise StepUnderflow
            yield self._cubic(solver.t_old, solver.t, solver.dense_output())

    def _cubic(self, t0: float, t1: float, polynomial: Callable[[np.ndarray], np.ndarray]) -> Step:
        """The collocation polynomial as a `Step`. One-sided differences of four values give a cubic's slopes."""
        a, b, c, d = polynomial(np.array([t0, (2 * t0 + t1) / 3, (t0 + 2 * t1) / 3, t1])).T
        first = (18 * (b - a) - 9 * (c - a) + 2 * (d - a)) / (2 * (t1 - t0))
        last = (18 * (d - c) - 9 * (d - b) + 2 * (d - a)) / (2 * (t1 - t0))
        return self._step(t0, t1, a, d, first, last, 0 * a)
