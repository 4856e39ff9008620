"""What Co-Simulation and Model Exchange share: starting an instance in agreement with g, and passing values."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np

from adaptsurr.basics.extras import require
from adaptsurr.errors import InputError
from adaptsurr.statement.fmu.binary import Binary
from adaptsurr.statement.fmu.checks import algebraic_loop
from adaptsurr.statement.fmu.description import CO_SIMULATION, Description, FmuVariable, entry_labels
from adaptsurr.statement.fmu.initialisation import Initialisation, check_initialisation, initialise, set_start_values
from adaptsurr.statement.fmu.instance import Refusal
from adaptsurr.statement.fmu.stand_ins import advice_on_start_values, declared_start_values, shifted_values
from adaptsurr.statement.fmu.start_values import with_outputs

TermFunction = Callable[[np.ndarray], np.ndarray]
"""g, which maps (n_z,) to (n_g,)."""

# Newton's method, for a start that depends on g. Sizes are relative to each output of g.
_SOLVED = 1e-10  # a residual far below the error of the run that follows
_NEARLY_SOLVED = 1e-6  # accepted if no step improves on it, since the FMU's own iteration has a tolerance too
_DIFFERENCE = 1e-5  # well above such a tolerance
_NEWTON_STEPS = 30  # it takes a handful where it converges at all
_HALVINGS = 12  # of a step that does not reduce the residual


class Run:
    """The instance of an FMU during one simulation. Each `start` replaces it with a new one.

    Attributes:
        inputs: The FMU's variables that g reads.
        outputs: The FMU's inputs that g sets.
        first_time_event: The time event that a Model Exchange instance announced at its start, or None.
        call_error: What FMPy raises for a call that fails.
    """

    def __init__(
        self,
        binary: Binary,
        description: Description,
        t_span: tuple[float, float],
        inputs: list[FmuVariable],
        outputs: list[FmuVariable],
        start_values: Mapping[str, Any],
    ) -> None:
        self.binary = binary
        self.description = description
        self.name = description.name
        self.t_span = t_span
        self.inputs = inputs
        self.outputs = outputs
        self.first_time_event: float | None = None
        self.call_error: type[Exception] = require("fmpy.fmi1", "fmu").FMICallException
        self._start_values = start_values
        self._n_g = len(entry_labels(outputs))

    def read(self, variables: list[FmuVariable]) -> np.ndarray:
        """Return the variables' values, end to end."""
        return np.array(self.binary.version.get_reals(self.binary.native, variables))

    def set_outputs(self, values: np.ndarray) -> None:
        self.binary.version.set_reals(self.binary.native, self.outputs, values.tolist())

    def apply(self, g: TermFunction) -> np.ndarray:
        """Evaluate g where the instance is, set its outputs, and return them."""
        values = self.evaluate(g, self.read(self.inputs))
        self.set_outputs(values)
        return values

    @contextmanager
    def explaining_failures(self) -> Iterator[None]:
        """Turn a failed call of the FMU into a Refusal with its log message. What g raises passes through."""
        try:
            yield
        except self.call_error as error:
            self.binary.unload_if_fatal(error)
            raise Refusal(f"{self.name} fails: {error} {self.binary.last_message}".strip()) from error

    def start(self, outputs: np.ndarray | None) -> np.ndarray:
        """Start afresh, with g's outputs at these values or else at their start values. Return g's inputs there.

        A reset may leave something behind, so the instance is a new one, unless the FMU allows only one.
        """
        binary = self.binary
        values = self._start_values if outputs is None else with_outputs(self._start_values, self.outputs, outputs)
        try:
            binary.instantiate(by_reset=binary.capabilities.canBeInstantiatedOnlyOncePerProcess)
            outcome = self._initialise(values)
            check_initialisation(outcome, self.name, binary.last_message)
            self.first_time_event = outcome.next_time_event
            return self.read(self.inputs)
        except InputError:
            raise
        except Exception as error:
            binary.unload_if_fatal(error)
            message = f"{self.name} does not start: {error} {binary.last_message}".strip()
            raise Refusal(message + binary.advice_on_tool) from error

    def find_stand_in(self) -> np.ndarray:
        """Start the FMU without g, and return the values of its outputs that allowed that, or raise an InputError."""
        refusals = []
        for outputs in (None, *shifted_values(declared_start_values(self.outputs))):
            try:
                if np.isfinite(self.start(outputs)).all():
                    with self.explaining_failures():
                        return self.read(self.outputs)
                raise Refusal(f"{self.name} starts with {entry_labels(self.inputs)} not finite.")
            except Refusal as refusal:
                refusals.append(str(refusal))
        raise InputError(f"{refusals[0]} {advice_on_start_values(self.outputs)}")

    def refuse_declared_loops(self) -> None:
        for variable in self.inputs:
            if self.description.value_depends_on(variable, self.outputs):
                raise algebraic_loop(variable, self.outputs)

    def start_consistently(self, g: TermFunction, stand_in: np.ndarray) -> None:
        """Start with outputs u that solve u = g(z(u)), where z(u) are g's inputs after a start with u.

        Mostly z does not depend on u, and two starts show that. It does after a start in steady state.
        """

        def residual_at(outputs: np.ndarray) -> np.ndarray:
            return self.evaluate(g, self.start(outputs)) - outputs

        outputs = self.evaluate(g, self.start(stand_in))
        residual = residual_at(outputs)
        scale = np.maximum(abs(outputs), abs(outputs + residual))
        scale[scale == 0] = 1.0
        for _ in range(_NEWTON_STEPS):
            if (abs(residual) <= _SOLVED * scale).all():
                return
            improved = _newton_step(residual_at, outputs, residual, scale)
            if improved is None:
                break
            outputs, residual = improved
        if (abs(residual) > _NEARLY_SOLVED * scale).any():
            raise Refusal(f"{self.name} works out its start from g, and none was found at which the two agree.")
        self.start(outputs)  # back from the values that were tried

    def _initialise(self, start_values: Mapping[str, Any]) -> Initialisation:
        arguments = (self.binary, self.description, start_values, self.t_span[0])
        if self.binary.interface == CO_SIMULATION:  # which handles its events itself
            return Initialisation(set_start_values(*arguments), settled=True, next_time_event=None)
        return initialise(*arguments)

    def evaluate(self, g: TermFunction, z: np.ndarray) -> np.ndarray:
        """Return g(z), if it is safe to hand to native code."""
        values = np.asarray(g(z), dtype=np.float64).reshape(-1)
        if len(values) != self._n_g:
            raise InputError(f"g must return one value for each of {entry_labels(self.outputs)}; got {len(values)}.")
        if not np.isfinite(values).all():
            raise Refusal(f"g is not finite at {z.tolist()}, so {self.name} cannot go on.")
        return values


def _newton_step(
    residual_at: TermFunction, point: np.ndarray, residual: np.ndarray, scale: np.ndarray
) -> tuple[np.ndarray, np.ndarray] | None:
    """Return a better point, which was the last to be evaluated, and its residual. None if there is none."""
    columns = [(residual_at(point + shift) - residual) / scale for shift in np.diag(_DIFFERENCE * scale)]
    jacobian = np.array(columns).T / _DIFFERENCE
    step = -scale * np.linalg.lstsq(jacobian, residual / scale, rcond=None)[0]
    for halvings in range(_HALVINGS):
        trial = point + step / 2**halvings
        with suppress(Refusal):
            trial_residual = residual_at(trial)
            if np.linalg.norm(trial_residual / scale) < np.linalg.norm(residual / scale):
                return trial, trial_residual
    return None
