"""Takes an FMU through the standard's modes, from a new instance to the start of a run."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

from adaptsurr.basics.extras import require
from adaptsurr.errors import InputError
from adaptsurr.statement.fmu.binary import Binary
from adaptsurr.statement.fmu.description import Description
from adaptsurr.statement.fmu.start_values import is_structural

EVENT_ITERATIONS = 100  # events that have not settled by then are taken never to settle


class Initialisation(NamedTuple):
    """How an initialisation went, if no call failed."""

    unset: list[str]  # the start values that no mode allowed to be set
    settled: bool  # whether the initial events came to an end, without asking to end the run
    next_time_event: float | None


def set_start_values(binary: Binary, description: Description, start_values: Mapping[str, Any], t0: float) -> list[str]:
    """Take the binary's new instance through Initialization Mode at t0. A call that fails raises FMPy's own error.

    Each start value is set in the first mode that allows it. The names of those that none allows are returned.
    """
    simulation = require("fmpy.simulation", "fmu")
    native = binary.native

    def apply(values: dict[str, Any], is_settable: Any) -> dict[str, Any]:
        """Set those of the values that can be set now, and return the others."""
        return simulation.apply_start_values(native, description.model, values, is_settable)

    unset = dict(start_values)
    if any(is_structural(description.variables[name]) for name in unset):
        native.enterConfigurationMode()
        unset = apply(unset, is_structural)
        native.exitConfigurationMode()

    binary.version.set_up(native, t0)
    unset = apply(unset, simulation.settable_in_instantiated)

    binary.version.enter_initialisation(native, t0)
    unset = apply(unset, simulation.settable_in_initialization_mode)
    native.exitInitializationMode()
    return list(unset)


def initialise(binary: Binary, description: Description, start_values: Mapping[str, Any], t0: float) -> Initialisation:
    """Set the start values of a Model Exchange instance, and take it through its initial events."""
    native = binary.native
    unset = set_start_values(binary, description, start_values, t0)
    for _ in range(EVENT_ITERATIONS):
        # The two unused results say whether the states or their nominal values changed. The states are read later.
        needs_update, terminates, _, _, has_time_event, event_time = binary.version.update_discrete_states(native)
        if terminates or not needs_update:
            break
    native.enterContinuousTimeMode()

    return Initialisation(
        unset=unset,
        settled=not (terminates or needs_update),
        next_time_event=event_time if has_time_event else None,
    )


def check_initialisation(outcome: Initialisation, name: str, last_message: str) -> None:
    """Raise an InputError if the FMU called `name` cannot be run after this initialisation."""
    if outcome.unset:
        raise InputError(f"{name} works out {outcome.unset} itself, so start_values cannot set it.")
    if not outcome.settled:
        raise InputError(f"{name} does not get past its initial events. {last_message}".strip())
