"""A running instance of an FMU, which can be evaluated at any point (t, x, g), and recovers from failed calls."""

from __future__ import annotations

import threading
import weakref
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from ctypes import c_double
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from adaptsurr.errors import InputError
from adaptsurr.statement.fmu.binary import Binary
from adaptsurr.statement.fmu.description import (
    NO_EVENTS,
    Description,
    FmuVariable,
    entry_count,
    entry_labels,
    value_references,
)
from adaptsurr.statement.fmu.initialisation import check_initialisation, initialise
from adaptsurr.statement.fmu.start_values import with_outputs
from adaptsurr.statement.fmu.versions import DISCARD


class Point(NamedTuple):
    """The arguments of the FMU's equations: the time, the states (n_x,) and g's outputs (n_g,)."""

    t: float
    x: np.ndarray
    g: np.ndarray


class Refusal(ValueError):
    """The FMU is undefined at a point. It may still be used at others."""


class Instance:
    """The one instance of an FMU. Calls from several threads take turns.

    The standard lets the time go back only as far as the steps are not completed. Solvers and the adjoint go back
    freely, so only `step_through` completes steps, and it then restarts the instance.

    Attributes:
        description: What the FMU declares.
        name: What messages call it.
        advice_on_program: What to append to a refusal of something that a Program can do.
        t_span: The problem's (t0, tf).
        outputs: The FMU's inputs that g sets.
        n_x: The number of states.
        provides_derivatives: Whether `jacobian` can be used.
        start: The point at which a run starts, and to which `restart` returns. `find_start` sets it.
        anchor: None, or a point that is evaluated before every other, so that an iteration within the FMU always
            starts from the same guess. Otherwise it might take a difference's small step for no change at all.
        lock: Held during each call. A caller may hold it across several.
    """

    start: Point

    def __init__(
        self,
        path: Path,
        description: Description,
        t_span: tuple[float, float],
        outputs: list[FmuVariable],
        start_values: Mapping[str, Any],
    ) -> None:
        self.description = description
        self.name = description.name
        self.advice_on_program = description.advice_on_program(t_span)
        self.t_span = t_span
        self.outputs = outputs
        self.anchor: Point | None = None
        self.lock = threading.RLock()
        self._start_values = start_values

        self._refuse_what_is_declared()
        self.n_x = sum(map(entry_count, description.states))
        if not self.n_x:
            raise InputError(f"{self.name} has no continuous state.{self.advice_on_program}")
        self._binary = Binary(path, description)
        weakref.finalize(self, self._binary.release)
        self._version = self._binary.version
        self.provides_derivatives = self._binary.provides_derivatives()

    @property
    def output_labels(self) -> list[str]:
        return entry_labels(self.outputs)

    def initialise(self, g: np.ndarray | None = None) -> Point:
        """Start a new instance with g's outputs at these values, or else at their start values. Return where it is.

        The instance is new, so that what a careless reset leaves behind is not taken for the effect of these values.
        """
        start_values = self._start_values if g is None else with_outputs(self._start_values, self.outputs, g)
        return self._initialise(start_values, by_reset=False)

    def restart(self) -> None:
        """Return to `start`, by a reset if the FMU allows one."""
        self._initialise(with_outputs(self._start_values, self.outputs, self.start.g), by_reset=True)

    def rates(self, point: Point) -> np.ndarray:
        """Return x' (n_x,), or raise a Refusal."""
        with self._at(point):
            return self._get_rates()

    def values(self, variables: list[FmuVariable], point: Point) -> np.ndarray:
        """Return the variables' values end to end, or raise a Refusal."""
        with self._at(point):
            return self._get_values(variables)

    def jacobian(self, point: Point) -> np.ndarray:
        """Return the derivative (n_x, n_x + n_g) of the rates by x and then g, or raise a Refusal."""
        of = value_references(self.description.rates)
        by = value_references(self.description.states + self.outputs)
        unit_vectors = np.eye(len(point.x) + len(point.g)).tolist()
        with self._at(point):
            native = self._binary.native
            columns = [self._version.directional_derivative(native, of, by, unit, self.n_x) for unit in unit_vectors]
        return np.array(columns).T

    def rates_at_each(self, points: Sequence[Point]) -> np.ndarray:
        """Return the rates (len(points), n_x) at each point in turn, with NaN where the FMU refuses."""
        rates = np.full((len(points), self.n_x), np.nan)
        for i, point in enumerate(points):
            with suppress(Refusal):
                rates[i] = self.rates(point)
        return rates

    def is_defined_at(self, point: Point) -> bool:
        return bool(np.isfinite(self.rates_at_each([point])).all())

    def step_through(self, points: Sequence[Point]) -> np.ndarray:
        """Return the rates as `rates_at_each` does, but report each of the points, in order of time, as a step.

        If the FMU then asks for an event, raise an InputError. Nothing declares such a step event, and this is the
        only way to learn of one.
        """
        rates = np.full((len(points), self.n_x), np.nan)
        with self.lock:
            try:
                for i, point in enumerate(points):
                    with suppress(Refusal), self._at(point):
                        rates[i] = self._get_rates()
                        self._complete_step(point.t)
            finally:
                self.restart()
        return rates

    def _refuse_what_is_declared(self) -> None:
        model = self.description.model
        if model.modelExchange is None:
            raise InputError(
                f"{self.name} is for Co-Simulation, which hides the derivatives. Export it for Model Exchange."
                f"{self.advice_on_program}"
            )
        if model.numberOfEventIndicators or any(variable.type == "Clock" for variable in model.modelVariables):
            raise InputError(f"{self.name} has state events or clocks. {NO_EVENTS}{self.advice_on_program}")

    def _refuse_time_event(self, event_time: float | None) -> None:
        t0, tf = self.t_span
        # An FMU announces only its next time event, which says nothing of the times that a backward run visits.
        if event_time is not None and (event_time <= tf or tf < t0):
            raise InputError(f"{self.name} has a time event at t = {event_time:g}. {NO_EVENTS}{self.advice_on_program}")

    def _complete_step(self, t: float) -> None:
        # The argument promises that no earlier state of the FMU will be restored.
        enters_event_mode, terminates = self._binary.native.completedIntegratorStep(True)
        if enters_event_mode or terminates:
            raise InputError(f"{self.name} asks for an event at t = {t:g}. {NO_EVENTS}{self.advice_on_program}")

    def _initialise(self, start_values: Mapping[str, Any], by_reset: bool) -> Point:
        """Return the initial point for these start values. Raise a Refusal if a call of the FMU fails."""
        binary = self._binary
        t0 = self.t_span[0]
        try:
            binary.instantiate(by_reset=by_reset)
            outcome = initialise(binary, self.description, start_values, t0)
            start = Point(t0, self._get_states(), self._get_values(self.outputs))
        except InputError:
            raise
        except Exception as error:
            binary.unload_if_fatal(error)
            message = f"{self.name} does not start: {error} {binary.last_message}".strip()
            raise Refusal(message + binary.advice_on_tool) from error
        check_initialisation(outcome, self.name, binary.last_message)
        self._refuse_time_event(outcome.next_time_event)
        return start

    @contextmanager
    def _at(self, point: Point) -> Iterator[None]:
        """Hold the instance at a point. A call that fails within the block raises a Refusal."""
        with self.lock:
            if self.anchor is not None:
                with suppress(Refusal), self._recovering():
                    # At the call's own time, since a completed step may forbid setting the time back.
                    self._set(Point(point.t, self.anchor.x, self.anchor.g))
                    self._get_rates()
            with self._recovering():
                self._set(point)
                yield

    @contextmanager
    def _recovering(self) -> Iterator[None]:
        """Turn a failed call into a Refusal, and leave the instance fit for the next."""
        self._binary.last_message = ""
        try:
            yield
        except InputError:
            raise
        except Exception as error:
            refusal = Refusal(f"{self.name} refuses the point. {self._binary.last_message or error}")
            if getattr(error, "status", None) != DISCARD:
                self._binary.unload_if_fatal(error)
                self.restart()
            raise refusal from error

    def _set(self, point: Point) -> None:
        native = self._binary.native
        states = (c_double * self.n_x)(*point.x.tolist())
        native.setTime(point.t)
        native.setContinuousStates(states, self.n_x)
        self._version.set_reals(native, self.outputs, point.g.tolist())

    def _get_states(self) -> np.ndarray:
        states = (c_double * self.n_x)()
        self._binary.native.getContinuousStates(states, self.n_x)
        return np.array(states)

    def _get_rates(self) -> np.ndarray:
        rates = (c_double * self.n_x)()
        self._version.get_rates(self._binary.native, rates)
        return np.array(rates)

    def _get_values(self, variables: list[FmuVariable]) -> np.ndarray:
        return np.array(self._version.get_reals(self._binary.native, variables))
