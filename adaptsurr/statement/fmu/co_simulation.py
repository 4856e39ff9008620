"""Advances a Co-Simulation FMU, which has its own solver, with g held over each communication step."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

from adaptsurr.basics.arrays import float_array
from adaptsurr.errors import InputError
from adaptsurr.statement.fmu.description import Description
from adaptsurr.statement.fmu.instance import Refusal
from adaptsurr.statement.fmu.run import Run, TermFunction

_DEFAULT_STEPS = 500  # over the span, if the FMU suggests no step. Modelica tools take as many intervals
_WHOLE = 1e-9  # a ratio of two times that is relatively this close to a whole number is one, but for rounding


class Steps(NamedTuple):
    """The communication steps over a span: `n_whole` of one size, and then a shorter one unless `remainder` is 0."""

    size: float
    n_whole: int
    remainder: float


class CoSimulation:
    """The master algorithm for one FMU and g. It never repeats a step, so the FMU need not save its state."""

    def __init__(self, run: Run, steps: Steps) -> None:
        self._run = run
        self._steps = steps

    def refuse_algebraic_loops(self) -> None:
        """Go by the declarations alone. FMI 2 forbids reading after setting with no step between, as a trial would."""
        self._run.refuse_declared_loops()

    def advance(self, g: TermFunction) -> None:
        """Take a started instance to the end of the span, or to where it asks to end."""
        size, n_whole, remainder = self._steps
        t0 = self._run.t_span[0]
        for k in range(n_whole + (remainder > 0)):
            self._run.apply(g)
            terminates = self._step(t0 + k * size, size if k < n_whole else remainder)
            if terminates:
                return

    def _step(self, t: float, size: float) -> bool:
        """Take one step, and return whether the FMU asks to end. After an early return, the rest of it follows."""
        binary = self._run.binary
        end = t + size
        rounding = _WHOLE * size
        while True:
            terminates, reached = binary.version.do_step(binary.native, t, size)
            if terminates or reached is None or reached >= end - rounding:
                return terminates
            if reached <= t or not binary.capabilities.canHandleVariableCommunicationStepSize:
                raise Refusal(f"{self._run.name} returns early at t = {reached:g}, and cannot finish its step.")
            t = reached
            size = end - reached


def communication_steps(description: Description, t_span: tuple[float, float], step: Any) -> Steps:
    """Divide the span by the user's step, or by the default for None. Refuse steps that the FMU cannot take."""
    capabilities = description.model.coSimulation
    span = t_span[1] - t_span[0]
    internal = float(capabilities.fixedInternalStepSize or 0)
    size = _default_step(description, span, internal) if step is None else _checked_step(step, span)
    if internal and not (_is_whole(size / internal) and _is_whole(span / internal)):
        raise InputError(
            f"{description.name} has a fixed internal step of {internal:g}. step and the length of t_span must be "
            f"multiples of that; got {size:g} and {span:g}."
        )
    if _is_whole(span / size):
        return Steps(size, round(span / size), 0.0)
    if not capabilities.canHandleVariableCommunicationStepSize:
        raise InputError(
            f"{description.name} cannot vary its communication step, and {size:g} does not divide the span of "
            f"{span:g}. Give a step that does."
        )
    n_whole = math.floor(span / size)
    return Steps(size, n_whole, span - n_whole * size)


def _default_step(description: Description, span: float, internal: float) -> float:
    experiment = description.model.defaultExperiment
    suggested = float(experiment.stepSize or 0) if experiment else 0.0
    if suggested > 0:
        return suggested
    share = span / _DEFAULT_STEPS
    return max(1, round(share / internal)) * internal if internal else share


def _checked_step(step: Any, span: float) -> float:
    size = float_array(step, "step")
    if isinstance(step, bool) or size.ndim or not 0 < size <= span * (1 + _WHOLE):
        raise InputError(f"step must be one positive number, at most the span of {span:g}; got {step!r:.100}.")
    return float(size)


def _is_whole(ratio: float) -> bool:
    return math.isclose(ratio, round(ratio), rel_tol=_WHOLE)
