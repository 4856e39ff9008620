"""What a user should be told of how a run went."""

from __future__ import annotations

import math

from torch import Tensor

from adaptsurr.descriptions.answers import Answer
from adaptsurr.sensitivity.solution import Solution


def named_answers(solution: Solution, bounds: Tensor) -> dict[str, Answer]:
    """Pair the answers with their bounds (n_s, n_q) by name. A missing one is NaN, with an infinite bound."""
    values = solution.or_missing(solution.qoi, math.nan)
    return solution.system.form.answer_layout.answers(values, solution.or_missing(bounds, math.inf))


def event_note(solution: Solution) -> str:
    form, unended = solution.system.form, ~solution.trajectory.fired
    ending = [event.name for event in form.events if event.ends_at]
    if not ending or not unended.any():
        return ""
    which = (
        "The event never fired" if len(form.events) == 1 else f"No event that ends the run ({', '.join(ending)}) fired"
    )
    return f"{which}{_members(solution, unended)}, so the run ends at tf = {form.clock(form.t_span[1]):g}."


def missing_note(solution: Solution) -> str:
    sentences = []
    for column, missed in zip(solution.system.form.columns, solution.missed.T, strict=False):
        if missed.any():
            ended = f"the run ends before that, at t = {solution.system.form.clock(solution.end[missed].min()):.6g}"
            why = f"the event {column.when} never fired" if isinstance(column.when, str) else ended
            sentences.append(f"The answer {column.label} does not exist{_members(solution, missed)}: {why}.")
    return " ".join(sentences[:5])


def _members(solution: Solution, which: Tensor) -> str:
    return f" for members {which.nonzero().flatten().tolist()}" if solution.system.form.is_ensemble else ""
