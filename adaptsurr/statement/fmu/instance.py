"""A Model Exchange FMU of FMI 2 or 3, as plain functions of time, states and inputs."""

from __future__ import annotations

import hashlib
import math
import threading
import weakref
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from ctypes import c_double
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from adaptsurr.basics.extras import require
from adaptsurr.errors import InputError, unknown_name
from adaptsurr.statement.fmu.binary import DISCARD, Binary
from adaptsurr.statement.fmu.start_values import checked_start_values, is_structural

Point = tuple[float, np.ndarray, np.ndarray]  # t, x and g

_NO_EVENTS = "An FMU with events cannot be used yet. Export it without them, as with Modelica's noEvent()."
_EVENT_ITERATIONS = 100  # initial events that have not settled by then never will
# Changes of g, in its own size, that are tried where the FMU is undefined at it: as x / g is at 0, or sqrt(g - x).
_STAND_IN_SHIFTS = (1.0, -1.0, 1e3, -1e3)
# Each search for step events costs a restart, so it waits for many calls. A solver's step makes more than four.
_CALLS_PER_SEARCH = 500
_SEARCH_STRIDE = 4


class Refusal(ValueError):
    """The FMU is undefined at a point. It may still be used at others."""


class Fmu:
    """`outputs` are the FMU's inputs that g sets. All calls share one instance, and so take turns.

    The standard lets the time go back only as far as the steps are not completed. Solvers and the adjoint go back
    freely, so only `step_through` completes steps, and it then restarts the instance.

    Attributes:
        g0: Values of `outputs` at which the FMU starts.
        anchor: A point that is evaluated before every other, so that an iteration within the FMU always starts from
            the same guess. Otherwise it might take a difference's small step for no change at all.
    """

    def __init__(
        self, path: Path, t_span: tuple[float, float], outputs: Sequence[str], start_values: Mapping[str, Any]
    ) -> None:
        self._fmpy = require("fmpy", "fmu")
        self._simulation = require("fmpy.simulation", "fmu")
        self.name = f"The FMU {path.name}"
        self.t_span = t_span
        self.anchor: Point | None = None
        self._lock = threading.RLock()
        self._unsearched: list[Point] = []
        self._description = description = self._read(path)
        self._path = path.resolve()
        self._digest = _digest(path)
        self._second = description.fmiVersion.startswith("2")
        self._variables = {variable.name: variable for variable in description.modelVariables}
        self._start_values = checked_start_values(self._variables, start_values)
        self.outputs = self.reals(outputs)
        for variable in self.outputs:
            if variable.causality != "input" or variable.variability != "continuous":
                valid = [name for name, other in self._variables.items() if other.causality == "input"]
                raise InputError(f"g cannot set {variable.name}: it is no continuous input. {self.name} has {valid}.")
        self._rates = [unknown.variable for unknown in description.derivatives]
        self.states = [variable.derivative for variable in self._rates]
        self.n_x = len(labels(self.states))
        if not self.n_x:
            raise InputError(f"{self.name} has no continuous state.")
        self._binary = Binary(path, description, self.name)
        weakref.finalize(self, self._binary.release)
        declared = ElementTree.parse(Path(self._binary.folder, "modelDescription.xml")).findall("ModelExchange")[0]
        # FMI 3 has it in the plural, which FMPy does not read.
        self.has_derivatives = declared.get("providesDirectionalDerivative" + "s" * (not self._second)) in ("true", "1")
        self._find_start()

    def __reduce__(self) -> tuple[Any, ...]:
        """A native instance cannot be pickled, so the copy loads the file again."""
        arguments = self._path, self.t_span, [variable.name for variable in self.outputs], self._start_values
        return _reloaded, (self._digest, *arguments), {"anchor": self.anchor}

    def reals(self, names: Sequence[str]) -> list[Any]:
        variables = list(map(self._variable, names))
        for variable in variables:
            if variable.type not in ("Real", "Float64"):
                raise InputError(f"{variable.name} must be a real number in 64 bits, but its type is {variable.type}.")
        return variables

    def declared_causes(self, variable: Any, initially: bool = False) -> list[str]:
        """Those of g's outputs on which the FMU says that this variable, or its initial value, directly depends."""
        unknowns = self._description.initialUnknowns if initially else self._description.outputs
        causes = (unknown.dependencies or () for unknown in unknowns if unknown.variable is variable)
        return [cause.name for each in causes for cause in each if any(cause is output for output in self.outputs)]

    def read(self, variables: list[Any], t: float, x: np.ndarray, g: np.ndarray | None = None) -> np.ndarray:
        """Without g, the variables must not depend on it, and any value at which the FMU is defined stands in."""
        if g is not None:
            with self._at(t, x, g):
                return self._get(variables)
        refusals = []
        for stand_in in self._stand_ins():
            try:
                values = self.read(variables, t, x, stand_in)
            except Refusal as refusal:
                refusals.append(refusal)
                continue
            self._stand_in = stand_in
            return values
        raise Refusal(f"{refusals[0]} {self._cure()}")

    def rates(self, t: float, x: np.ndarray, g: np.ndarray) -> np.ndarray:
        with self._lock:
            with self._at(t, x, g):
                rates = self._get_rates()
            self._latest_g = np.array(g.tolist())
            self._unsearched.append((t, np.array(x.tolist()), self._latest_g))
            if len(self._unsearched) >= _CALLS_PER_SEARCH:
                points = sorted(self._unsearched[::_SEARCH_STRIDE], key=lambda point: point[0])
                self._unsearched.clear()
                self.step_through(points)
            return rates

    def sweep(self, points: Sequence[Point], complete: bool = False) -> np.ndarray:
        """The rates at each point in turn, with NaN where the FMU refuses."""
        rates = np.full((len(points), self.n_x), np.nan)
        for i, (t, x, g) in enumerate(points):
            with suppress(Refusal), self._at(t, x, g) as instance:
                rates[i] = self._get_rates()
                # Nothing declares a step event. This is the only way to learn of one.
                if complete and any(instance.completedIntegratorStep(True)):
                    raise InputError(f"{self.name} asks for an event at t = {t:g}. {_NO_EVENTS}")
        return rates

    def step_through(self, points: Sequence[Point]) -> np.ndarray:
        """The rates at points of increasing time, each taken as a completed step. A step event is refused."""
        with self._lock:
            try:
                return self.sweep(points, complete=True)
            finally:
                self.restart()

    def restart(self, g: np.ndarray | None = None) -> np.ndarray:
        """Initialise the FMU anew with these values of g's outputs, or with `g0`. Returns the initial state.

        Given values get a new instance, so that what a careless reset leaves behind is not taken for their effect.
        """
        entries = iter((self.g0 if g is None else g).tolist())
        start_values = dict(self._start_values)
        for variable in self.outputs:
            values = [next(entries) for _ in range(math.prod(variable.shape or ()))]
            start_values[variable.name] = values if variable.shape else values[0]
        return self._start(start_values, by_reset=g is None)

    def jacobian(self, t: float, x: np.ndarray, g: np.ndarray) -> np.ndarray:
        """Of the rates, by x and then g."""
        unknowns, knowns = _references(self._rates), _references(self.states + self.outputs)
        size = {} if self._second else {"nSensitivity": self.n_x}
        with self._at(t, x, g) as instance:
            seeds = np.eye(len(x) + len(g)).tolist()
            return np.array([instance.getDirectionalDerivative(unknowns, knowns, seed, **size) for seed in seeds]).T

    def _read(self, path: Path) -> Any:
        if not path.is_file():
            raise InputError(f"The FMU {path} does not exist.")
        try:
            description = self._fmpy.read_model_description(str(path), validate=False)
        except Exception as error:
            raise InputError(f"{self.name} is damaged, or is no FMU: {error}") from error
        if not description.fmiVersion.startswith(("2", "3")):
            raise InputError(f"{self.name} is of FMI {description.fmiVersion}. Export it for FMI 2 or 3.")
        if description.modelExchange is None:
            raise InputError(
                f"{self.name} is for Co-Simulation, which hides the derivatives. Export it for Model Exchange."
            )
        if description.numberOfEventIndicators or any(v.type == "Clock" for v in description.modelVariables):
            raise InputError(f"{self.name} has state events or clocks. {_NO_EVENTS}")
        return description

    def _variable(self, name: str) -> Any:
        if not isinstance(name, str) or name not in self._variables:
            raise unknown_name("FMU variable", name, self._variables)
        return self._variables[name]

    def _find_start(self) -> None:
        """Set x0 and g0. g's outputs keep their start values, unless the FMU is defined only at others."""
        failure = None
        try:
            self._settle(self._start(self._start_values))
        except Refusal as refusal:
            failure = refusal
        if failure is None and self._defined_at_start():
            return
        given = self.g0 if failure is None else self._declared_g()
        for g in _shifted(given):
            with suppress(Refusal):
                self._settle(self.restart(g))
                if self._defined_at_start():
                    return
        if failure is not None:
            raise InputError(f"{failure} {self._cure()}") from failure
        self._settle(self.restart(given))

    def _settle(self, x0: np.ndarray) -> None:
        self.x0 = x0
        self.g0 = self._stand_in = self._latest_g = self._started_g

    def _defined_at_start(self) -> bool:
        return bool(np.isfinite(self.sweep([(self.t_span[0], self.x0, self.g0)])).all())

    def _declared_g(self) -> np.ndarray:
        """The start values of g's outputs, for an FMU that cannot be asked. One value may stand for a whole array."""
        parts = []
        for variable in self.outputs:
            start = np.array(str(variable.start or 0).split(), dtype=float)
            parts.append(np.resize(start, math.prod(variable.shape or ())))
        return np.concatenate(parts)

    def _stand_ins(self) -> Iterator[np.ndarray]:
        """Values of g at which the FMU may be defined, the likeliest first."""
        yield self._stand_in
        for g in (self._latest_g, self.g0, *_shifted(self._latest_g)):
            if not np.array_equal(g, self._stand_in):
                yield g

    def _cure(self) -> str:
        return (
            f"If it is undefined at the start values of {labels(self.outputs)}, give typical ones in start_values: "
            "they are used wherever g is not yet known."
        )

    def _start(self, start_values: Mapping[str, Any], by_reset: bool = False) -> np.ndarray:
        """Take the instance from its creation to continuous time. Returns the initial state."""
        simulation = self._simulation
        t0, tf = self.t_span
        left = dict(start_values)
        try:
            instance = self._binary.fresh(by_reset)
            if any(is_structural(self._variables[name]) for name in left):
                instance.enterConfigurationMode()
                left = simulation.apply_start_values(instance, self._description, left, is_structural)
                instance.exitConfigurationMode()
            if self._second:
                instance.setupExperiment(startTime=t0)
            left = simulation.apply_start_values(instance, self._description, left, simulation.settable_in_instantiated)
            instance.enterInitializationMode(**({} if self._second else {"startTime": t0}))
            left = simulation.apply_start_values(
                instance, self._description, left, simulation.settable_in_initialization_mode
            )
            instance.exitInitializationMode()
            for _ in range(_EVENT_ITERATIONS):
                again, ends, _, _, timed, when = (
                    instance.newDiscreteStates() if self._second else instance.updateDiscreteStates()
                )
                if ends or not again:
                    break
            instance.enterContinuousTimeMode()
            x0 = (c_double * self.n_x)()
            instance.getContinuousStates(x0, self.n_x)
            self._started_g = self._get(self.outputs)
        except InputError:
            raise
        except Exception as error:
            self._binary.note_failure(error)
            raise Refusal(f"{self.name} does not start: {error} {self._binary.said}".strip()) from error
        if left:
            raise InputError(f"{self.name} works out {list(left)} itself, so start_values cannot set it.")
        if ends or again:
            raise InputError(f"{self.name} does not get past its initial events. {self._binary.said}".strip())
        if timed and (when <= tf or tf < t0):
            raise InputError(f"{self.name} has a time event at t = {when:g}. {_NO_EVENTS}")
        return np.array(x0)

    @contextmanager
    def _at(self, t: float, x: np.ndarray, g: np.ndarray) -> Iterator[Any]:
        with self._lock:
            if self.anchor is not None:
                # At the call's own time, which a completed step may forbid to set back.
                with suppress(Refusal), self._recovering():
                    self._set(t, *self.anchor[1:])
                    self._get_rates()
            with self._recovering():
                self._set(t, x, g)
                yield self._binary.instance

    @contextmanager
    def _recovering(self) -> Iterator[None]:
        """Turn a failed call into a `Refusal`, and leave the instance fit for the next."""
        self._binary.said = ""
        try:
            yield
        except InputError:
            raise
        except Exception as error:
            refusal = Refusal(f"{self.name} refuses the point. {self._binary.said or error}")
            if getattr(error, "status", None) != DISCARD:
                self._binary.note_failure(error)
                self.restart()
            raise refusal from error

    def _set(self, t: float, x: np.ndarray, g: np.ndarray) -> None:
        instance = self._binary.instance
        instance.setTime(t)
        instance.setContinuousStates((c_double * self.n_x)(*x.tolist()), self.n_x)
        (instance.setReal if self._second else instance.setFloat64)(_references(self.outputs), g.tolist())

    def _get_rates(self) -> np.ndarray:
        instance = self._binary.instance
        get = instance.getDerivatives if self._second else instance.getContinuousStateDerivatives
        rates = (c_double * self.n_x)()
        get(rates, self.n_x)
        return np.array(rates)

    def _get(self, variables: list[Any]) -> np.ndarray:
        instance = self._binary.instance
        references = _references(variables)
        if self._second:
            return np.array(instance.getReal(references))
        return np.array(instance.getFloat64(references, sum(math.prod(v.shape or ()) for v in variables)))


def labels(variables: Sequence[Any]) -> list[str]:
    """One for each entry. An array's count from one, as in Modelica."""
    return [
        f"{variable.name}[{','.join(str(i + 1) for i in index)}]" if index else variable.name
        for variable in variables
        for index in np.ndindex(*(variable.shape or ()))
    ]


def _references(variables: Sequence[Any]) -> list[int]:
    return [variable.valueReference for variable in variables]


def _shifted(g: np.ndarray) -> list[np.ndarray]:
    size = np.where(g == 0, 1.0, abs(g))
    return [g + factor * size for factor in _STAND_IN_SHIFTS]


def _digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _reloaded(digest: str, path: Path, *arguments: Any) -> Fmu:
    if path.is_file() and _digest(path) != digest:
        raise InputError(f"The FMU {path} has changed since this problem was made. Call Problem.from_fmu again.")
    return Fmu(path, *arguments)
