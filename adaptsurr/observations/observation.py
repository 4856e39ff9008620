"""The record of one call of the true g. A simulator's worker uses it, so it must not load torch."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from adaptsurr.basics.arrays import float_array
from adaptsurr.basics.text import printable
from adaptsurr.errors import InputError
from adaptsurr.observations.estimate import Estimate

MAX_OUTPUTS = 1000  # each output gets its own surrogate, so a longer vector is most likely a whole field by mistake


@dataclass(frozen=True)
class Observation:
    """What the true g gave at one point, whether a run called it or the user did.

    Pass it on whole. The store keeps it in a `StoreRow`, together with what the run knows about the request.

    Attributes:
        z: The inputs.
        y: The outputs, or None if the call failed.
        failure: Why it failed.
        seconds: How long the call took. None if it was not timed, or never answered.
        error: The standard error of each output, if the simulator stated it.
        seed: The seed of the call, if it had one.
        request: The id of the row for which the call was made, if z alone may not tell.
    """

    z: list[float]
    y: tuple[float, ...] | None
    failure: str | None = None
    seconds: float | None = None
    error: tuple[float, ...] | None = None
    seed: int | None = None
    request: int | None = None

    @classmethod
    def of_failure(cls, z: list[float], reason: str, seconds: float | None = None) -> Observation:
        """Return the record of a call that gave no value."""
        return cls(z, y=None, failure=reason, seconds=seconds)

    @property
    def failed(self) -> bool:
        return self.y is None

    @property
    def value(self) -> Any:
        """What a simulator would return to give this observation, if it has not failed."""
        return self.y if self.error is None else Estimate(self.y, self.error)


def observation_of(z: list[float], value: Any, seconds: float | None = None) -> Observation:
    """Read what a simulator returned at z. Anything but a vector of finite numbers is recorded as a failure."""
    if isinstance(value, Estimate):
        return _with_error(observation_of(z, value.value, seconds), value.error)
    try:
        y = float_array(value, "The simulator's output")
    except InputError as error:
        return Observation.of_failure(z, printable(str(error)), seconds)
    if y.squeeze().ndim > 1 or not 0 < y.size <= MAX_OUTPUTS:
        reason = f"Expected a vector of 1 to {MAX_OUTPUTS} outputs; got shape {y.shape}."
        return Observation.of_failure(z, reason, seconds)
    outputs = y.flatten().tolist()
    if not np.isfinite(y).all():
        return Observation.of_failure(z, f"The output is not finite: {outputs!r:.200}", seconds)
    return Observation(z, tuple(outputs), seconds=seconds)


def _with_error(observation: Observation, stated: Any) -> Observation:
    """Add a stated error. NaN counts as not stated, and an unusable one gives a failure that quotes the value."""
    if observation.y is None or stated is None:
        return observation
    try:
        error = np.broadcast_to(float_array(stated, "The error").flatten(), len(observation.y))
    except (InputError, ValueError):
        error = None
    if error is None or (error < 0).any():
        reason = (
            f"The error of the value {list(observation.y)!r:.200} must be one number or one for each output, and not "
            f"negative; got {stated!r:.200}."
        )
        return Observation.of_failure(observation.z, printable(reason), observation.seconds)
    return replace(observation, error=tuple(error.tolist())) if np.isfinite(error).all() else observation
