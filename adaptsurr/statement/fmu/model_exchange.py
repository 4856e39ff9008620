"""Advances a Model Exchange FMU through its state, time and step events, with g inside the right-hand side.

It follows the standard's example loop. The time never goes back before a completed step, so the FMU need not save its
state, and may have delays.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import closing, suppress
from ctypes import c_double
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from adaptsurr.statement.fmu.checks import algebraic_loop
from adaptsurr.statement.fmu.description import FmuVariable, entry_count
from adaptsurr.statement.fmu.initialisation import EVENT_ITERATIONS
from adaptsurr.statement.fmu.instance import Refusal
from adaptsurr.statement.fmu.integrator import Discarded, Integrator
from adaptsurr.statement.fmu.run import Run, TermFunction
from adaptsurr.statement.fmu.versions import DISCARD

_TOLERANCE = 1e-8  # relative, unless the FMU suggests a tighter one. The solver's jitter counts in the bound
_ABSOLUTE_SHARE = 0.01  # of the tolerance times a state's nominal value, as the standard recommends
_FEWEST_STEPS = 100  # over the span. An indicator that changes sign twice within a step is missed
_RESOLUTION = 1e-12  # of the largest time. Events are located to this, which is well above the rounding of a time
_CHATTER = 100  # times the resolution: events closer than this make no headway

# The trial for algebraic loops.
_NUDGE = 1e-3  # of each state: off the start, where a product may be zero
_SHIFTS = (0.01, -0.01, 1.0, -1.0)  # of g's size. The small stay within a narrow range, the large pass a dead band
_DEPENDENCE = 1e-6  # a relative change beyond what an iteration within the FMU leaves


class _Stop(NamedTuple):
    """Where a stretch of continuous time ended."""

    t: float
    has_event: bool = False
    terminates: bool = False


class ModelExchange:
    """The solver loop for one FMU and g."""

    def __init__(self, run: Run) -> None:
        description = run.description
        t0, tf = run.t_span
        self._run = run
        self._last_applied: tuple[float, list[float]] | None = None
        self._n_x = sum(map(entry_count, description.states))
        # FMPy's count for FMI 3 is from before any structural parameter resized the arrays.
        declared = sum(entry_count(unknown.variable) for unknown in description.model.eventIndicators)
        self._n_indicators = declared or description.model.numberOfEventIndicators
        self._resolution = _RESOLUTION * max(abs(t0), abs(tf))

        experiment = description.model.defaultExperiment
        suggested = float(experiment.tolerance or 0) if experiment else 0.0
        tolerance = min(suggested or _TOLERANCE, _TOLERANCE)
        nominals = [_nominal(state) for state in description.states for _ in range(entry_count(state))]
        self._options: dict[str, Any] = {
            "rtol": tolerance,
            "atol": _ABSOLUTE_SHARE * tolerance * np.array(nominals or [1.0]),
            "max_step": (tf - t0) / _FEWEST_STEPS,
        }

    def refuse_algebraic_loops(self) -> None:
        """Refuse inputs of g that depend directly on its outputs: as declared, or beside the instance's start."""
        run = self._run
        run.refuse_declared_loops()
        with suppress(Refusal), run.explaining_failures():
            stand_in = run.read(run.outputs)
            x = self._states()
            random = np.random.default_rng(0)
            nudged = x + _NUDGE * np.where(x == 0, 1.0, x) * random.uniform(0.5, 1, len(x))
            shift = np.where(stand_in == 0, 1.0, stand_in) * random.uniform(0.5, 1, len(stand_in))
            self._move(run.t_span[0], nudged)
            before = [run.read([variable]) for variable in run.inputs]
            for factor in _SHIFTS:
                run.set_outputs(stand_in + factor * shift)
                self._refuse_changed_inputs(before)

    def advance(self, g: TermFunction) -> None:
        """Take a started instance to the end of the span, or to where it asks to end."""
        t, tf = self._run.t_span
        time_event = self._run.first_time_event
        events_in_a_row = 0
        while t < tf:
            is_timed = time_event is not None and time_event <= tf
            stop = self._integrate(g, t, tf if time_event is None else min(max(time_event, t), tf))
            if stop.terminates:
                return
            events_in_a_row = events_in_a_row + 1 if stop.t - t <= _CHATTER * self._resolution else 0
            if events_in_a_row > EVENT_ITERATIONS:
                raise Refusal(f"{self._run.name} chatters: its events follow each other without end at t = {t:g}.")
            t = stop.t
            if stop.has_event or is_timed:
                terminates, time_event = self._handle_event(g, t)
                if terminates:
                    return

    def _integrate(self, g: TermFunction, t: float, end: float) -> _Stop:
        """Integrate to `end`, or to the first state or step event before it. The instance is left there."""
        self._last_applied = None  # a start or an event has set g's outputs since
        x = self._states()
        if end - t <= self._resolution:  # too short for the solver, and for the states to move
            self._move(end, x)
            self._run.apply(g)
            return _Stop(end, *self._run.binary.native.completedIntegratorStep(True))

        domains = self._domains_at(g, t, x)
        with closing(Integrator(partial(self._rates, g), t, x, end, **self._options)) as integrator:
            return self._take_steps(g, integrator, end, domains)

    def _take_steps(self, g: TermFunction, integrator: Integrator, end: float, domains: list[bool]) -> _Stop:
        t = integrator.t
        while t < end:
            integrator.step()
            crossed = self._domains_at(g, integrator.t, integrator.x) != domains
            if crossed:
                t = self._move_past_crossing(g, integrator.interpolant(), t, integrator.t, domains)
            else:
                t = integrator.t
            # The argument promises that no earlier state of the FMU will be restored.
            has_step_event, terminates = self._run.binary.native.completedIntegratorStep(True)
            if crossed or has_step_event or terminates:
                return _Stop(t, has_event=True, terminates=terminates)
        return _Stop(t)

    def _move_past_crossing(
        self, g: TermFunction, states: Callable[[float], np.ndarray], before: float, after: float, domains: list[bool]
    ) -> float:
        """Find by bisection where an indicator leaves its domain. The FMU must be beyond that to see its event."""
        while after - before > self._resolution:
            middle = (before + after) / 2
            if self._domains_at(g, middle, states(middle)) == domains:
                before = middle
            else:
                after = middle
        self._domains_at(g, after, states(after))
        return after

    def _handle_event(self, g: TermFunction, t: float) -> tuple[bool, float | None]:
        """Iterate until the FMU and g have settled. Return whether it asks to end, and its next time event."""
        run = self._run
        native = run.binary.native
        outputs = run.read(run.outputs)
        native.enterEventMode()
        for _ in range(EVENT_ITERATIONS):
            needs_update, terminates, _, _, has_time_event, time = run.binary.version.update_discrete_states(native)
            if terminates:
                return True, None
            earlier, outputs = outputs, run.apply(g)  # its inputs may have jumped, which may cause another event
            if not needs_update and np.allclose(outputs, earlier, rtol=_DEPENDENCE, atol=0):
                native.enterContinuousTimeMode()
                return False, time if has_time_event else None
        raise Refusal(f"{run.name} does not get past its event at t = {t:g}.")

    def _rates(self, g: TermFunction, t: float, x: np.ndarray) -> np.ndarray:
        run = self._run
        rates = (c_double * self._n_x)()
        try:
            self._move(t, x)
            self._apply_at(g, t)
            run.binary.version.get_rates(run.binary.native, rates)
        except run.call_error as error:
            if getattr(error, "status", None) == DISCARD:
                raise Discarded(f"{run.name} refuses t = {t:g}. {run.binary.last_message}".strip()) from error
            raise
        values = _padded(rates)
        if not np.isfinite(values).all():
            raise Discarded(f"{run.name} has no finite rates at t = {t:g}.")
        return values

    def _domains_at(self, g: TermFunction, t: float, x: np.ndarray) -> list[bool]:
        """Move the instance to a point, and return which of its event indicators are positive there."""
        self._move(t, x)
        self._apply_at(g, t)
        indicators = (c_double * self._n_indicators)()
        if self._n_indicators:
            self._run.binary.native.getEventIndicators(indicators, self._n_indicators)
        return [indicator > 0 for indicator in indicators]

    def _apply_at(self, g: TermFunction, t: float) -> None:
        """Set g's outputs, unless they were last set at the same time and inputs.

        The solver's Jacobian moves one state at a time, and most of those leave g's inputs as they are.
        """
        z = self._run.read(self._run.inputs)
        point = (t, z.tolist())
        if point != self._last_applied:
            self._run.set_outputs(self._run.evaluate(g, z))
            self._last_applied = point

    def _refuse_changed_inputs(self, before: list[np.ndarray]) -> None:
        run = self._run
        for variable, values in zip(run.inputs, before, strict=True):
            if (abs(run.read([variable]) - values) > _DEPENDENCE * abs(values)).any():
                raise algebraic_loop(variable, run.outputs)

    def _move(self, t: float, x: np.ndarray) -> None:
        native = self._run.binary.native
        native.setTime(t)
        if self._n_x:
            native.setContinuousStates((c_double * self._n_x)(*x.tolist()), self._n_x)

    def _states(self) -> np.ndarray:
        states = (c_double * self._n_x)()
        if self._n_x:
            self._run.binary.native.getContinuousStates(states, self._n_x)
        return _padded(states)


def _padded(values: Any) -> np.ndarray:
    """Return a ctypes array as NumPy's. The solver needs a state, so an FMU without any gets one that stays at 0."""
    return np.array(values) if len(values) else np.zeros(1)


def _nominal(state: FmuVariable) -> float:
    declared = state.nominal or getattr(state.declaredType, "nominal", None)
    size = abs(float(declared or 1))
    return size if 0 < size < math.inf else 1.0
