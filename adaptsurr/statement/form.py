"""The one internal form of a problem. It has every axis and name, and none of the user's shorthands."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import torch
from torch import Tensor

from adaptsurr.derivatives.function import Function
from adaptsurr.descriptions.answers import AnswerLayout
from adaptsurr.descriptions.terms import Terms, TermSpec

MOST_DENSE = 40  # states. Beyond them, no matrix with a row and a column for each is formed
_OFFSET_RATIO = 10.0  # a state this many times larger than its range never comes near zero


@dataclass(frozen=True, eq=False, kw_only=True)
class TermForm(TermSpec):
    """One expensive function, which the dynamics use at one or more sites."""

    inputs: Function  # (t, x) -> the sites' inputs end to end: (sites · n_z,)
    sites: int
    has_sites: bool  # whether the user's arrays have an axis for them


@dataclass(frozen=True, eq=False)
class EventForm:
    name: str
    function: Function  # (t, x) -> scalar
    direction: int
    ends_at: int  # the firing that ends the run, or 0 for none
    reset: Function | None


@dataclass(frozen=True, eq=False)
class ScalarAnswer:
    """One number of an answer that is not a plain QoI."""

    name: str
    kind: Literal["integral", "at", "peak"]
    value: Function | None = None  # (t, x, g) -> scalar. An integral is the next entry of `terminal` and `running`
    when: float | str = "end"
    listed: str = ""  # its time as the user gave it, if it is one of several

    @property
    def label(self) -> str:
        return f"{self.name} at {self.listed}" if self.listed else self.name


@dataclass(frozen=True, eq=False)
class StandardForm:
    """`dynamics` and `running` take t, x, and each term's outputs with its sites end to end."""

    problem: Any  # what the user wrote, only to hand back
    x0: Tensor  # (n_s, n_x)
    is_ensemble: bool
    t_span: tuple[float, float]
    backward: bool  # whether the user's time decreases. Every time here is then its negative
    breakpoints: tuple[float, ...]
    jumps: tuple[float, ...]  # those of them that may be more than the corner of a linear control
    stiff: bool
    max_step: float  # infinite unless the user has set one
    state_labels: tuple[str, ...]
    terms: Terms[TermForm]
    dynamics: Function
    terminal: Function | None
    running: Function | None
    events: tuple[EventForm, ...]
    columns: tuple[ScalarAnswer, ...]  # empty for a plain QoI
    named: bool  # whether the answers are a dict
    state_ranges: Tensor | None = None  # about how far each state moves, if that is known beforehand: (n_x,)
    guess: Any = None  # a path near the solution, if one is known: a `multiple_shooting.Guess`

    @property
    def origin(self) -> Tensor:
        """The point (n_s, n_x) from which the solver measures the states.

        A state that moves little beside its size, as a planet's radius does, is measured from its start. Its
        accuracy then does not depend on its offset. Any other state is measured from zero.
        """
        if self.state_ranges is None:
            return torch.zeros_like(self.x0)
        return self.x0 * (self.x0.abs() > _OFFSET_RATIO * self.state_ranges)

    @property
    def has_qoi(self) -> bool:
        return self.terminal is not None or self.running is not None or bool(self.columns)

    @property
    def large(self) -> bool:
        return self.x0.shape[1] > MOST_DENSE

    @cached_property
    def answer_layout(self) -> AnswerLayout:
        names = tuple(column.name for column in self.columns)
        labels = tuple(column.label for column in self.columns)
        return AnswerLayout(names, labels, self.named, self.is_ensemble)

    def clock(self, t: Any) -> Any:
        """The way out for a time."""
        return 0.0 - t if self.backward else t

    @property
    def functions(self) -> list[Function]:
        """All that the user wrote."""
        functions = [*(term.inputs for term in self.terms), self.dynamics, self.running, self.terminal]
        functions += [function for event in self.events for function in (event.function, event.reset)]
        functions += [column.value for column in self.columns]
        return [function for function in functions if function]

    def refusal(self) -> str:
        """What one of the functions last raised, if they are of those that may refuse a point."""
        return next((function.refusal for function in self.functions if function.refusal), "")
