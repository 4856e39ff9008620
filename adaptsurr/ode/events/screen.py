"""A quick look at a step of one member, which shows that most steps need no search for events."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from adaptsurr.ode.rates import at_one_point
from adaptsurr.ode.steppers.step import Step, quartic_coefficients
from adaptsurr.statement.form import EventForm

_SHALLOW = 0.1  # share of its distance from zero by which an event may vary round a dip that is passed over
_SMOOTH = 2.0  # times its variation over the step that a closer look may show. The flank of a spike shows far more
_CLOSER = np.linspace(0, 1, 9)


class EventScreen:
    def __init__(self, events: Sequence[EventForm], samples: np.ndarray) -> None:
        """`samples` are the shares of a step at which the events are looked at, in order."""
        self._functions = [at_one_point(event.function) for event in events]
        self._samples = samples

    def is_clear(self, step: Step, sides: list[float]) -> bool:
        """Whether each event stays on its side of zero, given as ±1, and has no dip that could reach zero."""
        coefficients = np.array(quartic_coefficients(step.t1 - step.t0, *(part.numpy()[0] for part in step[2:])))

        def points(shares: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
            times = np.minimum(step.t0 + shares * (step.t1 - step.t0), step.t1)
            return list(zip(times, shares[:, None] ** np.arange(5) @ coefficients, strict=True))

        sampled = points(self._samples)
        for function, side in zip(self._functions, sides, strict=True):
            distances = _distances(function, side, sampled)
            if not all(distance > 0 for distance in distances):
                return False
            if (dip := _lowest_dip(distances)) is not None:
                start, end = self._samples[dip - 1], self._samples[dip + 1]
                closer = np.array(_distances(function, side, points(start + (end - start) * _CLOSER)))
                if not np.ptp(closer) <= min(_SHALLOW * closer.min(), _SMOOTH * np.ptp(distances)):
                    return False
        return True


def _distances(function: Callable[..., np.ndarray], side: float, points: Sequence[tuple]) -> list[float]:
    return [side * function(t, x).item() for t, x in points]


def _lowest_dip(distances: list[float]) -> int | None:
    """The index of the lowest local minimum that is more than rounding."""
    dips = [
        i
        for i, (before, here, after) in enumerate(zip(distances, distances[1:], distances[2:], strict=False), 1)
        if here <= min(before, after) and here < (1 - 1e-12) * max(before, after)
    ]
    return min(dips, key=distances.__getitem__, default=None)
