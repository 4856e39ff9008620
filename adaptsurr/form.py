"""The one internal form of a problem. It has every axis and name, and none of the user's shorthands."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import torch
from torch import Tensor

from adaptsurr._functions import Function
from adaptsurr.errors import InputError, unknown_name

MOST_DENSE = 40  # states. Beyond them, no matrix with a row and a column for each is formed
_OFFSET_RATIO = 10.0  # a state this many times larger than its range never comes near zero


@dataclass(frozen=True, eq=False)
class TermForm:
    """One expensive function, which the dynamics use at one or more sites."""

    name: str | None  # None for the one g of a problem without terms
    inputs: Function  # (t, x) -> the sites' inputs end to end: (sites · n_z,)
    sites: int
    has_sites: bool  # whether the user's arrays have an axis for them
    domain: Any  # (n_z, 2), or None if the problem is only analyzed
    input_labels: tuple[str, ...]
    input_names: tuple[str, ...] | None  # as the user gave them
    output_names: tuple[str, ...] | None
    input_scales: tuple[str, ...]
    asked_output_scales: tuple[str, ...] | None
    cost: float = 1.0
    chosen: tuple[int, ...] = ()  # the inputs that an optimiser moves, which are whole only by chance
    optimised: bool = False  # whether the next round's trajectory may go anywhere in the domain

    @property
    def n_z(self) -> int:
        return len(self.input_labels)

    @property
    def n_g(self) -> int | None:
        """If it is known before the first query."""
        return len(self.output_names or self.asked_output_scales or ()) or None

    def qualified(self, label: str) -> str:
        """For where the inputs or outputs of all terms stand together."""
        return label if self.name is None else f"{self.name}.{label}"

    @property
    def qualified_inputs(self) -> tuple[str, ...]:
        return tuple(map(self.qualified, self.input_labels))

    def output_labels(self, n_g: int) -> tuple[str, ...]:
        if self.output_names and len(self.output_names) != n_g:
            names = list(self.output_names)
            raise InputError(f"output_names has {len(names)} names, {names}, for {n_g} values.")
        return self.output_names or tuple(f"g{i}" for i in range(n_g))

    def output_scales(self, n_g: int) -> tuple[str, ...]:
        if self.asked_output_scales and len(self.asked_output_scales) != n_g:
            scales = list(self.asked_output_scales)
            raise InputError(f"output_scales has {len(scales)} entries, {scales}, for {n_g} outputs.")
        return self.asked_output_scales or ("auto",) * n_g


@dataclass(frozen=True, eq=False)
class EventForm:
    name: str
    function: Function  # (t, x) -> scalar
    direction: int
    ends_at: int  # the firing that ends the run, or 0 for none
    reset: Function | None


@dataclass(frozen=True, eq=False)
class Column:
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
class Form:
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
    terms: tuple[TermForm, ...]
    dynamics: Function
    terminal: Function | None
    running: Function | None
    events: tuple[EventForm, ...]
    columns: tuple[Column, ...]  # empty for a plain QoI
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

    @property
    def has_terms(self) -> bool:
        return self.terms[0].name is not None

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

    def public(self, value: Tensor, qoi_axis: int | None = None) -> Any:
        """The way out: drop the axes that the user's problem does not have. The members' is the first."""
        if qoi_axis is not None and not self.named and not any(column.listed for column in self.columns):
            value = value.squeeze(qoi_axis)
        if not self.is_ensemble:
            value = value[0]
        return value.item() if value.dim() == 0 else value

    def by_name(self, values: Tensor) -> dict[str, Any]:
        """The way out for named answers, from (n_s, n_q)."""
        found = {}
        for name in dict.fromkeys(column.name for column in self.columns if self.named):
            places = [i for i, column in enumerate(self.columns) if column.name == name]
            found[name] = self.public(values[:, places if self.columns[places[0]].listed else places[0]])
        return found

    def by_term(self, values: Sequence[Any]) -> Any:
        """The way out for what each term has one of: a dict, or the one value."""
        if not self.has_terms:
            return values[0]
        return {term.name: value for term, value in zip(self.terms, values, strict=True)}

    def term_index(self, name: str | None) -> int:
        names = [term.name for term in self.terms]
        if name in names:
            return names.index(name)
        if not self.has_terms:
            raise InputError(f"The problem has no terms, so there is none called {name!r}.")
        if name is None:
            raise InputError(f"Say which term this is for, with term=NAME. The problem has {names}.")
        raise unknown_name("term", name, map(str, names))

    def for_terms(self, option: str, value: Any, default: Any = ..., *, shared: bool = False) -> list[Any]:
        """The way in for what each term has one of. With terms it is a dict, or one value if that can be `shared`."""
        names = [term.name for term in self.terms]
        if not self.has_terms or value is default or (shared and not isinstance(value, Mapping)):
            return [value] * len(names)
        if not isinstance(value, Mapping):
            raise InputError(f"The problem has the terms {names}, so {option} must be a dict by those names.")
        for name in value:
            if name not in names:
                raise unknown_name(f"term in {option}", name, map(str, names))
        if default is ... and (missing := [name for name in names if name not in value]):
            raise InputError(f"{option} has no entry for the terms {missing}.")
        return [value.get(name, default) for name in names]
