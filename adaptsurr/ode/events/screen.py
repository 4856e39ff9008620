"""A quick test in NumPy, which shows that most steps of a single member need no search for events."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from adaptsurr.ode.events.roots import DIP_ROUNDING, SAMPLES
from adaptsurr.ode.rates import at_one_point
from adaptsurr.ode.steppers.step import N_COEFFICIENTS, Step, quartic_coefficients
from adaptsurr.statement.form import EventForm

_SHALLOW = 0.1  # share of its distance from zero by which an event may vary round a dip that is passed over
_SMOOTH = 2.0  # times its variation over the step that a closer look may show. The flank of a spike shows far more
_SAMPLES = SAMPLES.numpy()
_CLOSER_LOOK = np.linspace(0, 1, 9)  # across the two gaps between samples that are beside a dip

Points = list[tuple[np.ndarray, np.ndarray]]  # pairs (t, x)


class EventScreen:
    """Clears the steps in which no event comes near zero. It may well fail to clear a step that has no event."""

    def __init__(self, events: Sequence[EventForm]) -> None:
        self._functions = [at_one_point(event.function) for event in events]

    def is_clear(self, step: Step, sides: list[float]) -> bool:
        """Say whether each event stays on its side of zero, given as ±1, and has no dip that could reach zero."""
        vectors = (vector.numpy()[0] for vector in step.vectors)
        coefficients = np.array(quartic_coefficients(step.length, *vectors))

        def points_at(fractions: np.ndarray) -> Points:
            times = np.minimum(step.t0 + fractions * step.length, step.t1)
            states = fractions[:, None] ** np.arange(N_COEFFICIENTS) @ coefficients
            return list(zip(times, states, strict=True))

        sampled = points_at(_SAMPLES)
        for function, side in zip(self._functions, sides, strict=True):
            distances = _distances_from_zero(function, side, sampled)
            if not all(distance > 0 for distance in distances):
                return False
            dip = _lowest_dip(distances)
            if dip is None:
                continue
            start = _SAMPLES[dip - 1]
            end = _SAMPLES[dip + 1]
            closer = np.array(_distances_from_zero(function, side, points_at(start + (end - start) * _CLOSER_LOOK)))
            is_harmless = np.ptp(closer) <= min(_SHALLOW * closer.min(), _SMOOTH * np.ptp(distances))
            if not is_harmless:
                return False
        return True


def _distances_from_zero(function: Callable[..., np.ndarray], side: float, points: Points) -> list[float]:
    return [side * function(t, x).item() for t, x in points]


def _lowest_dip(distances: list[float]) -> int | None:
    """Return the index of the lowest local minimum that is more than rounding."""
    dips = []
    for i in range(1, len(distances) - 1):
        before, here, after = distances[i - 1 : i + 2]
        if here <= min(before, after) and here < (1 - DIP_ROUNDING) * max(before, after):
            dips.append(i)
    return min(dips, key=distances.__getitem__, default=None)
