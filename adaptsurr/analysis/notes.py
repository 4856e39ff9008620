"""What a user should be told of how a run went."""

from __future__ import annotations

from adaptsurr.integration.solution import Solution


def event_note(solution: Solution) -> str:
    form, missed = solution.system.form, (~solution.trajectory.fired).nonzero().flatten().tolist()
    if form.event is None or not missed:
        return ""
    members = f" for members {missed}" if form.is_ensemble else ""
    return f"The event never fired{members}, so the QoI is taken at tf = {form.t_span[1]:g}."
