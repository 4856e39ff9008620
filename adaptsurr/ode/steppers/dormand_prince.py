"""The explicit Runge-Kutta pair of Dormand and Prince, of orders 5(4).

See Hairer, Nørsett and Wanner, Solving Ordinary Differential Equations I: section II.4 for the control of the step's
length, II.5 for the method and II.6 for its dense output. The control is that of torchdiffeq's dopri5, so this takes
the steps that dopri5 takes with a maximum norm, without the cost of torch for each call.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.integrate import RK45

from adaptsurr.ode.steppers.step import Step
from adaptsurr.ode.steppers.step_control import is_too_short, step_factor
from adaptsurr.ode.steppers.stepper import Stepper, StepUnderflow

ORDER = 5
CALLS_PER_STEP = 6  # of the rates. The seventh stage is the first of the next step

# The weights of the seven stages in the quartic term of the dense output, which is a `Step`'s bump.
BUMP_WEIGHTS = np.array(
    [
        -12715105075 / 11282082432,
        0,
        87487479700 / 32700410799,
        -10690763975 / 1880347072,
        701980252875 / 199316789632,
        -1453857185 / 822651844,
        69997945 / 29380423,
    ]
)
# Their weights in the difference between the solutions of orders five and four, scaled as torchdiffeq scales it.
ERROR_WEIGHTS = (2 / 3) * np.array([71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40])

# The Butcher tableau from the second stage on. The last stage is at the step's result.
_STAGE_TIMES = [*RK45.C[1:].tolist(), 1.0]
_TABLEAU = np.vstack([np.pad(RK45.A[1:], ((0, 0), (0, 1))), RK45.B])

_STABILITY_LIMITED = 2.5  # h·|λ|. The method is stable up to 3.3, and accuracy alone would keep it well below that


class _LastStages(NamedTuple):
    """The sixth and seventh stages of an accepted step, which are both at its end."""

    sixth: np.ndarray
    seventh: np.ndarray
    slopes: np.ndarray  # at all seven stages


class DormandPrince(Stepper):
    """The stepper for problems that are not stiff."""

    order = ORDER
    _last_stages: _LastStages | None = None

    def steps(self, first_step: float) -> Iterator[Step]:
        t = self.start
        y = self.y0
        h = first_step
        slopes = np.empty((CALLS_PER_STEP + 1, len(y)))
        slopes[0] = self.slope(t, y)
        while t < self.end:
            h = min(h, self.max_step)
            if is_too_short(h, t, self.end):
                raise StepUnderflow
            h = min(h, self.end - t)

            sixth_stage, y1 = self._fill_stages(t, y, h, slopes)
            tolerance = self.atol + self.rtol * np.maximum(abs(y), abs(y1))
            # The norm is a maximum, since a mean would hide one hard member of an ensemble.
            error = h * float((abs(ERROR_WEIGHTS @ slopes) / tolerance).max())
            if error <= 1:
                self._last_stages = _LastStages(sixth_stage, y1, slopes)
                # A step that ends within rounding of the end takes that, since no further step would fit.
                t1 = self.end if t + h >= self._latest else t + h
                yield self.make_step(t, t1, y, y1, slope0=slopes[0], slope1=slopes[-1], bump=BUMP_WEIGHTS @ slopes)
                t = t1
                y = y1
                slopes[0] = slopes[-1]
            h *= step_factor(error, self.order)

    def is_limited_by_stability(self, h: float) -> bool:
        """Estimate the dominant eigenvalue as |λ| ≈ ‖f₇ − f₆‖ / ‖y₇ − y₆‖, for each member.

        See Hairer and Wanner, Solving Ordinary Differential Equations II, section IV.2.
        """
        if self._last_stages is None:
            return False
        sixth, seventh, slopes = self._last_stages
        slope_change = np.linalg.norm((slopes[-1] - slopes[-2]).reshape(self.shape), axis=1)
        state_change = np.linalg.norm((seventh - sixth).reshape(self.shape), axis=1)
        # Two stages that coincide are no evidence of stiffness, so 0/0 and x/0 count as zero.
        eigenvalue = float(np.nan_to_num(slope_change / state_change, posinf=0).max())
        return h * eigenvalue > _STABILITY_LIMITED

    def _fill_stages(self, t: float, y: np.ndarray, h: float, slopes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Fill `slopes` from its second row on, and return the last two stages. The last is the step's result."""
        weights = h * _TABLEAU
        stage = y
        for i, fraction in enumerate(_STAGE_TIMES, 1):
            previous = stage
            stage = y + weights[i - 1, :i] @ slopes[:i]
            slopes[i] = self.slope(t + fraction * h, stage)
        return previous, stage
