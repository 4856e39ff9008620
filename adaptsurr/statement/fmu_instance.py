"""The one wrapper round FMPy: a Model Exchange FMU of FMI 2 or 3, as plain functions of time, states and inputs."""

from __future__ import annotations

import math
import shutil
import threading
import weakref
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from ctypes import c_double
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from adaptsurr._extras import require
from adaptsurr.errors import InputError, unknown_name

_NO_EVENTS = "An FMU with events cannot be used yet. Export it without them, as with Modelica's noEvent()."


class Fmu:
    """`outputs` are the FMU's inputs that g sets. All calls share one instance, and so take turns."""

    def __init__(
        self, path: Path, t_span: tuple[float, float], outputs: Sequence[str], start_values: Mapping[str, Any]
    ) -> None:
        self._fmpy, self.name, self._span = require("fmpy", "fmu"), f"The FMU {path.name}", t_span
        self._description = description = self._read(path)
        self._second = description.fmiVersion.startswith("2")
        self._variables = {variable.name: variable for variable in description.modelVariables}
        self._start_values, self._said, self._lock = dict(start_values), "", threading.RLock()
        for name in self._start_values:
            self._variable(name)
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
        try:
            self._folder = self._fmpy.extract(str(path))
            declared = ElementTree.parse(Path(self._folder, "modelDescription.xml")).findall("ModelExchange")[0].attrib
        except Exception as error:
            raise InputError(f"{self.name} is damaged: {error}") from error
        # FMI 3 has it in the plural, which FMPy does not read.
        self.has_derivatives = declared.get("providesDirectionalDerivative" + "s" * (not self._second)) in ("true", "1")
        self._alive: list[Any] = []
        weakref.finalize(self, _release, self._alive, self._folder)
        self._start()
        self._alive[0].getContinuousStates(x0 := (c_double * self.n_x)(), self.n_x)
        self.x0, self.g0 = np.array(x0), self._get(self.outputs)

    def reals(self, names: Sequence[str]) -> list[Any]:
        variables = list(map(self._variable, names))
        for variable in variables:
            if variable.type not in ("Real", "Float64"):
                raise InputError(f"{variable.name} must be a real number in 64 bits, but its type is {variable.type}.")
        return variables

    def declared_causes(self, variable: Any) -> list[str]:
        """Those of g's outputs on which the FMU says that this variable directly depends."""
        causes = (unknown.dependencies or () for unknown in self._description.outputs if unknown.variable is variable)
        return [cause.name for each in causes for cause in each if any(cause is output for output in self.outputs)]

    def read(self, variables: list[Any], t: float, x: np.ndarray, g: np.ndarray | None = None) -> np.ndarray:
        with self._at(t, x, g):
            return self._get(variables)

    def rates(self, t: float, x: np.ndarray, g: np.ndarray) -> np.ndarray:
        with self._at(t, x, g) as instance:
            get = instance.getDerivatives if self._second else instance.getContinuousStateDerivatives
            get(rates := (c_double * self.n_x)(), self.n_x)
            # Nothing declares a step event. This is the only way to learn of one.
            if any(instance.completedIntegratorStep(False)):
                raise InputError(f"{self.name} asks for an event at t = {t:g}. {_NO_EVENTS}")
            return np.array(rates)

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
            platforms = self._fmpy.supported_platforms(str(path))
        except Exception as error:
            raise InputError(f"{self.name} is damaged, or is no FMU: {error}") from error
        if not description.fmiVersion.startswith(("2", "3")):
            raise InputError(f"{self.name} is of FMI {description.fmiVersion}. Export it for FMI 2 or 3.")
        if description.modelExchange is None:
            raise InputError(
                f"{self.name} is for Co-Simulation, which hides the derivatives. Export it for Model Exchange."
            )
        if self._fmpy.platform not in platforms:
            raise InputError(
                f"{self.name} has no binary for this platform, {self._fmpy.platform}; it has {platforms}. Export it "
                "for this one. If it has c-code, `fmpy compile` builds one."
            )
        if description.numberOfEventIndicators or any(v.type == "Clock" for v in description.modelVariables):
            raise InputError(f"{self.name} has state events or clocks. {_NO_EVENTS}")
        return description

    def _variable(self, name: str) -> Any:
        if not isinstance(name, str) or name not in self._variables:
            raise unknown_name("FMU variable", name, self._variables)
        return self._variables[name]

    def _start(self) -> None:
        """A new instance, in continuous time. One that has failed may not be used again."""
        simulation, (t0, tf) = require("fmpy.simulation", "fmu"), self._span
        _release(self._alive, None)
        try:
            instance = simulation.instantiate_fmu(
                self._folder, self._description, "ModelExchange", logger=_listener(self)
            )
            self._alive.append(instance)
            if self._second:
                instance.setupExperiment(startTime=t0)
            left = simulation.apply_start_values(
                instance, self._description, self._start_values, simulation.settable_in_instantiated
            )
            instance.enterInitializationMode(**({} if self._second else {"startTime": t0}))
            left = simulation.apply_start_values(
                instance, self._description, left, simulation.settable_in_initialization_mode
            )
            instance.exitInitializationMode()
            for _ in range(100):
                again, ends, _, _, timed, when = (
                    instance.newDiscreteStates() if self._second else instance.updateDiscreteStates()
                )
                if ends or not again:
                    break
            instance.enterContinuousTimeMode()
        except Exception as error:
            raise InputError(f"{self.name} does not start: {error} {self._said}".strip()) from error
        if left:
            raise InputError(f"{self.name} works out {list(left)} itself, so start_values cannot set it.")
        if ends or again:
            raise InputError(f"{self.name} does not get past its initial events. {self._said}".strip())
        if timed and (when <= tf or tf < t0):
            raise InputError(f"{self.name} has a time event at t = {when:g}. {_NO_EVENTS}")

    @contextmanager
    def _at(self, t: float, x: np.ndarray, g: np.ndarray | None) -> Iterator[Any]:
        with self._lock:
            instance, g = self._alive[0], self.g0 if g is None else g
            try:
                instance.setTime(t)
                instance.setContinuousStates((c_double * self.n_x)(*x.tolist()), self.n_x)
                (instance.setReal if self._second else instance.setFloat64)(_references(self.outputs), g.tolist())
                yield instance
            except InputError:
                raise
            except Exception as error:
                refusal = ValueError(f"{self.name} refuses the point. {self._said or error}")
                self._start()
                raise refusal from error

    def _get(self, variables: list[Any]) -> np.ndarray:
        instance, references = self._alive[0], _references(variables)
        if self._second:
            return np.array(instance.getReal(references))
        return np.array(instance.getFloat64(references, sum(math.prod(v.shape or ()) for v in variables)))

    def hear(self, message: bytes | None) -> None:
        self._said = (message or b"").decode(errors="replace")


def labels(variables: Sequence[Any]) -> list[str]:
    """One for each entry. An array's count from one, as in Modelica."""
    return [
        f"{variable.name}[{','.join(str(i + 1) for i in index)}]" if index else variable.name
        for variable in variables
        for index in np.ndindex(*(variable.shape or ()))
    ]


def _references(variables: Sequence[Any]) -> list[int]:
    return [variable.valueReference for variable in variables]


def _listener(fmu: Fmu) -> Any:
    """It must not keep the FMU alive. Both versions of the standard pass the message last."""
    reference = weakref.ref(fmu)

    def listen(*arguments: Any) -> None:
        if owner := reference():
            owner.hear(arguments[-1])

    return listen


def _release(alive: list[Any], folder: str | None) -> None:
    while alive:
        with suppress(Exception):
            alive.pop().freeInstance()
    if folder:
        shutil.rmtree(folder, ignore_errors=True)
