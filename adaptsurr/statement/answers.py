"""What a user wants to know of a run."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from adaptsurr.basics.tensors import ROUNDOFF, as_float64
from adaptsurr.derivatives.numpy_function import column_count
from adaptsurr.errors import InputError, unknown_name
from adaptsurr.statement.calling import Convention
from adaptsurr.statement.form import ScalarAnswer


@dataclass(frozen=True)
class QoI:
    """The quantity of interest q = terminal(x(tf)) + ∫ running(t, x, g) dt.

    Each term returns a scalar, or a vector for several quantities.
    """

    terminal: Callable[..., Any] | None = None
    running: Callable[..., Any] | None = None

    def __post_init__(self) -> None:
        if self.terminal is None and self.running is None:
            raise InputError("QoI needs terminal=, running= or both.")


@dataclass(frozen=True)
class At:
    """The scalar value(t, x, g) at a time, at each of several, at "end", or at an event's name.

    For an event it is the first firing, before its reset.
    """

    when: Any
    value: Callable[..., Any]


@dataclass(frozen=True)
class Peak:
    """The largest value(t, x, g) of the run."""

    value: Callable[..., Any]


def answer_fields(qoi: Any, calls: Convention, t_span: tuple[float, float], events: list[str]) -> dict[str, Any]:
    """The StandardForm's `terminal`, `running`, `columns` and `named`."""
    named, columns, integrals = isinstance(qoi, Mapping), list[ScalarAnswer](), dict[str, QoI]()
    if named and (not qoi or not all(isinstance(name, str) and name for name in qoi)):
        raise InputError(f"A dict of answers needs a name, as text, for each; got {list(qoi)}.")
    for name, answer in qoi.items() if named else [] if qoi is None or isinstance(qoi, QoI) else [("qoi", qoi)]:
        label = f"The answer {name}" if named else "qoi"
        if isinstance(answer, QoI):
            integrals[name] = answer
            columns.append(ScalarAnswer(name, "integral"))
        elif isinstance(answer, Peak):
            columns.append(ScalarAnswer(name, "peak", calls.of_g(label, answer.value)))
        elif isinstance(answer, At):
            value, (moments, listed) = calls.of_g(label, answer.value), _moments(label, answer.when, t_span, events)
            for when in moments:
                inner = -when if calls.backward and not isinstance(when, str) else when
                columns.append(ScalarAnswer(name, "at", value, inner, f"{when:g}" if listed else ""))
        else:
            kinds = "an adaptsurr.QoI(terminal=..., running=...), an At or a Peak"
            raise InputError(f"{label} must be {kinds}{'' if named else ', or a dict of them'}; got {answer!r:.100}.")
    terminal, running = (
        getattr(qoi, part) if isinstance(qoi, QoI) else _Stacked.of({n: getattr(q, part) for n, q in integrals.items()})
        for part in ("terminal", "running")
    )
    return {
        "terminal": None if terminal is None else calls.of_state("qoi.terminal", terminal, "terminal"),
        "running": None if running is None else calls.of_g("qoi.running", running, "running"),
        "columns": tuple(columns),
        "named": named,
    }


def _moments(label: str, when: Any, t_span: tuple[float, float], events: list[str]) -> tuple[list[Any], bool]:
    if isinstance(when, str):
        if when not in (*events, "end"):
            raise unknown_name("event in At", when, [*events, "end"])
        return [when], False
    times, (low, high) = as_float64(when, f"{label}'s times"), sorted(t_span)
    if times.dim() > 1 or not times.numel():
        raise InputError(f"{label} needs one time or a list of them; got shape {tuple(times.shape)}.")
    if ((times - times.clamp(low, high)).abs() > 64 * ROUNDOFF * times.abs()).any():
        raise InputError(f"{label} is at {times.tolist()}, which the run never reaches: t_span is {t_span}.")
    return times.clamp(low, high).reshape(-1).tolist(), times.dim() == 1


@dataclass(frozen=True)
class _Stacked:
    """The named QoIs' terms of one kind, as one vector."""

    functions: dict[str, Any]

    @classmethod
    def of(cls, functions: dict[str, Any]) -> _Stacked | None:
        return cls(functions) if any(function is not None for function in functions.values()) else None

    def __call__(self, *arguments: Any) -> list[Any]:
        values = [0.0 if function is None else function(*arguments) for function in self.functions.values()]
        if column_count():
            return values
        for name, value in zip(self.functions, values, strict=True):
            if math.prod(getattr(value, "shape", [len(value)] if isinstance(value, list | tuple) else [])) != 1:
                raise InputError(f"The answer {name} must be one number. Give each of its entries a name of its own.")
        return values
