"""All that differs between FMI 2 and FMI 3. `native` is FMPy's object for a loaded binary and its instance."""

from __future__ import annotations

import shutil
from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import suppress
from ctypes import CDLL, byref
from pathlib import Path
from typing import Any, NamedTuple

from adaptsurr.basics.extras import require
from adaptsurr.statement.fmu.description import (
    CO_SIMULATION,
    MODEL_EXCHANGE,
    FmuVariable,
    entry_count,
    value_references,
)

# The statuses of a failed call, which FMI 2 and 3 number alike.
DISCARD = 2  # the instance may still be used
FATAL = 4  # none of the library's functions may be called again


class StepOutcome(NamedTuple):
    """How a step of Co-Simulation ended."""

    terminates: bool  # whether the FMU asks to end the run
    early_return: float | None = None  # the time that it reached, if that is short of the step's end


class FmiVersion(ABC):
    """The calls of one version of the standard. Each FMU has an object of its own.

    Attributes:
        platform: The folder under binaries/ that this machine needs.
        native_classes: FMPy's class for a binary, for each interface.
        derivatives_attribute: The XML attribute by which an FMU offers directional derivatives.
    """

    platform: str
    native_classes: dict[str, Any]
    derivatives_attribute: str

    @abstractmethod
    def open_log(self, receive: Callable[..., None], folder: Path) -> dict[str, Any]:
        """Return the arguments of `instantiate` that send the log to `receive`. `folder` has the unpacked FMU."""

    @abstractmethod
    def close_log(self) -> None:
        """Free what `open_log` loaded."""

    @abstractmethod
    def free_instance(self, native: Any) -> None:
        """Free the instance only. FMPy's own `freeInstance` would unload the library too."""

    @abstractmethod
    def set_up(self, native: Any, t0: float) -> None:
        """Make the calls that must come before the start values are set."""

    @abstractmethod
    def enter_initialisation(self, native: Any, t0: float) -> None:
        """Enter Initialization Mode."""

    @abstractmethod
    def update_discrete_states(self, native: Any) -> tuple[Any, ...]:
        """Take one step of the event iteration, and return the standard's six results."""

    @abstractmethod
    def do_step(self, native: Any, t: float, step: float) -> StepOutcome:
        """Advance a Co-Simulation instance from t."""

    @abstractmethod
    def set_reals(self, native: Any, variables: list[FmuVariable], values: list[float]) -> None:
        """Set the variables to these values, which are laid end to end."""

    @abstractmethod
    def get_reals(self, native: Any, variables: list[FmuVariable]) -> list[float]:
        """Return the variables' values, end to end."""

    @abstractmethod
    def get_rates(self, native: Any, rates: Any) -> None:
        """Write the states' derivatives into a ctypes array."""

    @abstractmethod
    def directional_derivative(
        self, native: Any, of: list[int], by: list[int], direction: list[float], n_values: int
    ) -> list[float]:
        """Return the `n_values` entries of (∂of/∂by) · direction. `of` and `by` are value references."""


class Fmi2(FmiVersion):
    derivatives_attribute = "providesDirectionalDerivative"

    def __init__(self) -> None:
        self._fmpy = require("fmpy", "fmu")
        self._fmi2 = require("fmpy.fmi2", "fmu")
        self._formatter: CDLL | None = None
        self.platform = self._fmpy.platform
        self.native_classes = {MODEL_EXCHANGE: self._fmi2.FMU2Model, CO_SIMULATION: self._fmi2.FMU2Slave}

    def open_log(self, receive: Callable[..., None], folder: Path) -> dict[str, Any]:
        """FMI 2 logs as printf does, which a Python function cannot receive.

        FMPy has a small library that formats the message, but it keeps one receiver for the whole process, even after
        that has been freed. So each FMU loads a copy of that library for itself. Where it cannot be loaded, as on
        aarch64 Linux, messages arrive unformatted.
        """
        fmpy = self._fmpy
        fmi2 = self._fmi2
        self._receiver = fmi2.fmi2CallbackLoggerTYPE(receive)  # kept alive, since the library holds only its address
        callbacks = fmi2.fmi2CallbackFunctions()
        callbacks.logger = self._receiver
        callbacks.allocateMemory = fmi2.fmi2CallbackAllocateMemoryTYPE(fmpy.calloc)
        callbacks.freeMemory = fmi2.fmi2CallbackFreeMemoryTYPE(fmpy.free)

        library = Path(fmpy.__file__).parent / "logging" / fmpy.platform / f"logging{fmpy.sharedLibraryExtension}"
        with suppress(OSError):
            copy = shutil.copy(library, folder / f"adaptsurr_{library.name}")
            self._formatter = CDLL(str(copy))
            self._formatter.addLoggerProxy(byref(callbacks))
        return {"callbacks": callbacks}

    def close_log(self) -> None:
        if self._formatter is not None:
            self._fmpy.freeLibrary(self._formatter._handle)  # noqa: SLF001 (ctypes documents it as public)

    def free_instance(self, native: Any) -> None:
        native.fmi2FreeInstance(native.component)

    def set_up(self, native: Any, t0: float) -> None:
        native.setupExperiment(startTime=t0)

    def enter_initialisation(self, native: Any, t0: float) -> None:
        native.enterInitializationMode()

    def update_discrete_states(self, native: Any) -> tuple[Any, ...]:
        return native.newDiscreteStates()

    def do_step(self, native: Any, t: float, step: float) -> StepOutcome:
        """FMI 2 asks to end the run by discarding the step, and then reporting that it has terminated."""
        try:
            native.doStep(t, step)
        except Exception as error:
            if getattr(error, "status", None) == DISCARD and self._has_terminated(native):
                return StepOutcome(terminates=True)
            raise
        return StepOutcome(terminates=False)

    def _has_terminated(self, native: Any) -> bool:
        try:
            return bool(native.getBooleanStatus(self._fmi2.fmi2Terminated))
        except Exception:  # an FMU need not answer
            return False

    def set_reals(self, native: Any, variables: list[FmuVariable], values: list[float]) -> None:
        native.setReal(value_references(variables), values)

    def get_reals(self, native: Any, variables: list[FmuVariable]) -> list[float]:
        return native.getReal(value_references(variables))

    def get_rates(self, native: Any, rates: Any) -> None:
        native.getDerivatives(rates, len(rates))

    def directional_derivative(
        self, native: Any, of: list[int], by: list[int], direction: list[float], n_values: int
    ) -> list[float]:
        return native.getDirectionalDerivative(of, by, direction)


class Fmi3(FmiVersion):
    derivatives_attribute = "providesDirectionalDerivatives"

    def __init__(self) -> None:
        self.platform = require("fmpy", "fmu").platform_tuple
        fmi3 = require("fmpy.fmi3", "fmu")
        self.native_classes = {MODEL_EXCHANGE: fmi3.FMU3Model, CO_SIMULATION: fmi3.FMU3Slave}

    def open_log(self, receive: Callable[..., None], folder: Path) -> dict[str, Any]:
        return {"logMessage": receive}

    def close_log(self) -> None:
        """FMI 3 formats its own messages, so nothing was loaded."""

    def free_instance(self, native: Any) -> None:
        native.fmi3FreeInstance(native.component)

    def set_up(self, native: Any, t0: float) -> None:
        """FMI 3 takes the start time only on entering Initialization Mode."""

    def enter_initialisation(self, native: Any, t0: float) -> None:
        native.enterInitializationMode(startTime=t0)

    def update_discrete_states(self, native: Any) -> tuple[Any, ...]:
        return native.updateDiscreteStates()

    def do_step(self, native: Any, t: float, step: float) -> StepOutcome:
        _, terminates, returns_early, reached = native.doStep(t, step)
        return StepOutcome(terminates, reached if returns_early else None)

    def set_reals(self, native: Any, variables: list[FmuVariable], values: list[float]) -> None:
        native.setFloat64(value_references(variables), values)

    def get_reals(self, native: Any, variables: list[FmuVariable]) -> list[float]:
        return native.getFloat64(value_references(variables), sum(map(entry_count, variables)))

    def get_rates(self, native: Any, rates: Any) -> None:
        native.getContinuousStateDerivatives(rates, len(rates))

    def directional_derivative(
        self, native: Any, of: list[int], by: list[int], direction: list[float], n_values: int
    ) -> list[float]:
        return native.getDirectionalDerivative(of, by, direction, nSensitivity=n_values)


def fmi_version(number: str) -> FmiVersion:
    """Return the calls for an FMU that declares this version, such as "2.0"."""
    return Fmi2() if number.startswith("2") else Fmi3()
