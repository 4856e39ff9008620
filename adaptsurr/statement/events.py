"""What may happen during a run."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from numbers import Real
from typing import Any

import numpy as np

from adaptsurr.errors import InputError
from adaptsurr.statement.calling import Convention
from adaptsurr.statement.form import EventForm


@dataclass(frozen=True)
class Event:
    """It fires where function(t, x) changes sign. A start at zero is no change.

    Attributes:
        direction: 1 for rising only, −1 for falling only, 0 for both.
        terminal: Whether it ends the run. A number n ends it at the n-th firing.
        reset: reset(t, x) gives the state from which the run goes on. Modes and flags are states that it changes.
        name: For `At`, messages and plots. The default is the function's.
    """

    function: Callable[..., Any]
    direction: float = 0
    terminal: bool | int = True
    reset: Callable[..., Any] | None = None
    name: str | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.direction, Real) or math.isnan(self.direction):
            raise InputError(f"An event's direction must be -1, 0 or 1; got {self.direction!r}.")
        whole = isinstance(self.terminal, Real | np.bool_) and float(self.terminal).is_integer()  # SciPy takes 1.0 too
        if not whole or self.terminal < 0:
            raise InputError(f"An event's terminal must be True, False or a count of firings; got {self.terminal!r}.")
        if self.reset is not None and self.terminal == 1:
            raise InputError("An event that ends the run cannot also reset it. Give it terminal=False.")
        if self.name is not None and (not isinstance(self.name, str) or self.name in ("", "end")):
            raise InputError(f'An event\'s name must be text, and not "end"; got {self.name!r}.')


def event_forms(given: Any, calls: Convention) -> tuple[EventForm, ...]:
    listed = isinstance(given, Sequence) and not isinstance(given, str)
    events = [_with_attributes(event) for event in (given if listed else [] if given is None else [given])]
    chosen = [event.name for event in events if event.name]
    if len(set(chosen)) < len(chosen):
        raise InputError(f"Events must not share a name; got {chosen}.")
    names = [event.name or getattr(event.function, "__name__", "") for event in events]
    forms = []
    for i, (event, name) in enumerate(zip(events, names, strict=True)):
        if not event.name and (names.count(name) > 1 or not name.isidentifier() or name == "end"):
            name = f"event[{i}]" if listed else "event"
        label = name if name.startswith("event") else f"event {name}"
        reset = None if event.reset is None else calls.of_state(f"The reset of {label}", event.reset, "reset")
        function = calls.of_state(label, event.function)
        forms.append(EventForm(name, function, int(np.sign(event.direction)), int(event.terminal), reset))
    return tuple(forms)


def _with_attributes(event: Any) -> Event:
    """A function's own `direction` and `terminal` mean what they do in SciPy."""
    if not isinstance(event, Event):
        return Event(event, _attribute(event, "direction", 0), _attribute(event, "terminal", True) or False)
    direction = event.direction or _attribute(event.function, "direction", 0)
    if event.terminal is True and _attribute(event.function, "terminal", True) != 1:
        raise InputError("This Event is terminal, but its function has another .terminal. Give the Event the same.")
    return Event(event.function, direction, event.terminal, event.reset, event.name)


def _attribute(function: Any, name: str, default: Any) -> Any:
    """A partial, which stands in for SciPy's args=, hides those of its function."""
    return getattr(
        function, name, _attribute(function.func, name, default) if isinstance(function, partial) else default
    )
