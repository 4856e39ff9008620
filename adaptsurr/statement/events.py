"""Events as a user writes them, and their translation into the standard form."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from numbers import Real
from typing import Any

import numpy as np

from adaptsurr.errors import InputError
from adaptsurr.statement.calling import OF_STATE, RESET, FunctionWrapper
from adaptsurr.statement.form import EventForm


@dataclass(frozen=True)
class Event:
    """Something that happens where a function of the time and the state changes its sign.

    It may end the run or reset the state, and `At` can read an answer there. A start at zero is no change of sign.

    Attributes:
        function: A function of t and x that returns a scalar.
        direction: 1 to fire only where the function rises, −1 only where it falls, and 0 for both. With 0, the
            function's own attribute `direction` applies if it has one, as in SciPy.
        terminal: Whether it ends the run. A number n ends it at the n-th firing.
        reset: A function of t and x that returns the state from which the run goes on. Modes and flags are states that
            it changes.
        name: For `At`, messages and plots. The default is the function's name.

    Raises:
        InputError: If a field is not of these forms, or the event has a reset and ends the run at its first firing.

    Example:
        >>> landing = asr.Event(lambda t, x: x[0], direction=-1, name="landing")
        >>> bounce = asr.Event(lambda t, x: x[0], direction=-1, terminal=False, reset=lambda t, x: [x[0], -0.8 * x[1]])
    """

    function: Callable[..., Any]
    direction: float = 0
    terminal: bool | int = True
    reset: Callable[..., Any] | None = None
    name: str | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.direction, Real) or math.isnan(self.direction):
            raise InputError(f"An event's direction must be -1, 0 or 1; got {self.direction!r}.")
        is_whole = isinstance(self.terminal, Real | np.bool_) and float(self.terminal).is_integer()  # SciPy takes 1.0
        if not is_whole or self.terminal < 0:
            raise InputError(f"An event's terminal must be True, False or a count of firings; got {self.terminal!r}.")
        if self.reset is not None and self.terminal == 1:
            raise InputError("An event that ends the run cannot also reset it. Give it terminal=False.")
        if self.name is not None and (not isinstance(self.name, str) or self.name in ("", "end")):
            raise InputError(f'An event\'s name must be text, and not "end"; got {self.name!r}.')


def event_forms(given: Any, wrapper: FunctionWrapper) -> tuple[EventForm, ...]:
    """Check a Problem's `event`, which is None, one event or a list, and return the events in standard form."""
    if given is None:
        return ()
    if isinstance(given, Sequence) and not isinstance(given, str):
        events = [_as_event(event) for event in given]
        fallback_names = [f"event[{i}]" for i in range(len(events))]
    else:
        events = [_as_event(given)]
        fallback_names = ["event"]
    names = _distinct_names(events, fallback_names)
    return tuple(_event_form(event, name, wrapper) for event, name in zip(events, names, strict=True))


def _event_form(event: Event, name: str, wrapper: FunctionWrapper) -> EventForm:
    label = name if name.startswith("event") else f"event {name}"
    reset = None if event.reset is None else wrapper.wrap(f"The reset of {label}", event.reset, RESET)
    return EventForm(
        name=name,
        function=wrapper.wrap(label, event.function, OF_STATE),
        direction=int(np.sign(event.direction)),
        ends_at=int(event.terminal),
        reset=reset,
    )


def _distinct_names(events: list[Event], fallback_names: list[str]) -> list[str]:
    """Return each event's own name, or else its function's if that can serve, or else its fallback."""
    chosen = [event.name for event in events if event.name]
    if len(set(chosen)) < len(chosen):
        raise InputError(f"Events must not share a name; got {chosen}.")

    wanted = [event.name or getattr(event.function, "__name__", "") for event in events]
    names = []
    for event, name, fallback in zip(events, wanted, fallback_names, strict=True):
        can_serve = wanted.count(name) == 1 and name.isidentifier() and name != "end"  # "<lambda>" is no identifier
        names.append(name if event.name or can_serve else fallback)
    return names


def _as_event(given: Any) -> Event:
    """Turn an Event or a function into an Event. A function's `direction` and `terminal` are read as in SciPy."""
    if not isinstance(given, Event):
        direction = _attribute(given, "direction", default=0)
        terminal = _attribute(given, "terminal", default=True) or False  # SciPy takes None for False
        return Event(given, direction, terminal)
    if given.terminal is True and _attribute(given.function, "terminal", default=True) != 1:
        raise InputError("This Event is terminal, but its function has another .terminal. Give the Event the same.")
    return replace(given, direction=given.direction or _attribute(given.function, "direction", default=0))


def _attribute(function: Any, name: str, default: Any) -> Any:
    """Return a function's attribute. A partial, which stands in for SciPy's args=, hides those of its function."""
    if isinstance(function, partial):
        default = _attribute(function.func, name, default)
    return getattr(function, name, default)
