"""What a user is told of a solve: its answers by name, and the events and answers that never came."""

from __future__ import annotations

import math

from torch import Tensor

from adaptsurr.descriptions.answers import Answer
from adaptsurr.sensitivity.solution import Solution

_MOST_SENTENCES = 5  # about missing answers, so that a problem with hundreds still has a short message


def named_answers(solution: Solution, bounds: Tensor) -> dict[str, Answer]:
    """Pair the answers with their bounds (n_s, n_q) by name. A missing one is NaN, with an infinite bound."""
    values = solution.fill_missed(solution.qoi, math.nan)
    bounds = solution.fill_missed(bounds, math.inf)
    return solution.system.form.answer_layout.answers(values, bounds)


def event_note(solution: Solution) -> str:
    """Return a sentence if the problem has terminal events and some member reached tf without one, and else ""."""
    form = solution.system.form
    terminal_events = [event.name for event in form.events if event.ends_at]
    reached_tf = ~solution.trajectory.fired
    if not terminal_events or not reached_tf.any():
        return ""
    if len(form.events) == 1:
        opening = "The event never fired"
    else:
        opening = f"No event that ends the run ({', '.join(terminal_events)}) fired"
    tf = form.user_time(form.t_span[1])
    return f"{opening}{_for_members(solution, reached_tf)}, so the run ends at tf = {tf:g}."


def missing_note(solution: Solution) -> str:
    """Return a sentence for each of the first few answers whose event or time never came, or "" if all exist."""
    form = solution.system.form
    sentences = []
    # Not strict, since a single unnamed QoI has no columns.
    for column, is_missing in zip(form.columns, solution.missed.T, strict=False):
        if not is_missing.any():
            continue
        if isinstance(column.when, str):
            reason = f"the event {column.when} never fired"
        else:
            earliest_end = form.user_time(solution.end[is_missing].min())
            reason = f"the run ends before that, at t = {earliest_end:.6g}"
        sentences.append(f"The answer {column.label} does not exist{_for_members(solution, is_missing)}: {reason}.")
    return " ".join(sentences[:_MOST_SENTENCES])


def _for_members(solution: Solution, is_affected: Tensor) -> str:
    """Return the words that name the members marked in `is_affected` (n_s,), or "" if there is no ensemble."""
    if not solution.system.form.is_ensemble:
        return ""
    return f" for members {is_affected.nonzero().flatten().tolist()}"
