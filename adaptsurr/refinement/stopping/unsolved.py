"""When the ODE could not be solved. A poor surrogate may well break it, so that alone ends nothing."""

from __future__ import annotations

from adaptsurr.integration.trajectory import SolveFailed
from adaptsurr.refinement.candidates import Candidates
from adaptsurr.refinement.forecast import Forecast, Outlook
from adaptsurr.refinement.parts import Part
from adaptsurr.refinement.reach import OFF_THE_EDGE
from adaptsurr.refinement.result import Status
from adaptsurr.refinement.stopping import words
from adaptsurr.refinement.stopping.trends import PATIENCE, SETTLED, STREAK, streak
from adaptsurr.refinement.stopping.verdict import Verdict


def settled(candidates: Candidates) -> bool:
    """Whether the model is about right wherever it can still be improved."""
    close = candidates.epsilon <= SETTLED * candidates.model.size_at(candidates.g)
    where = candidates.allowed if candidates.allowed.any() else ~candidates.allowed
    return bool(close[where].all() and not (candidates.brackets.shares > 0.5).any())


def judge_unsolved(
    error: SolveFailed, parts: list[Part], candidates: list[Candidates], history: list[Forecast]
) -> Verdict:
    """Once the model is good along the part that was solved, the fault is the problem's, and is raised."""
    lasted, accurate = streak(history, Outlook.unsolved), all(map(settled, candidates))
    if not all(choices.exhausted for choices in candidates) and lasted < (STREAK if accurate else 3 * PATIENCE):
        return Verdict(Outlook.unsolved, message=str(error))
    outside = any(part.reach.outside(z, OFF_THE_EDGE).any() for part, z in zip(parts, error.inputs, strict=True))
    if not accurate and not outside:
        return Verdict(Outlook.unsolved, None, Status.stalled, words.too_uncertain(lasted, error))
    if error.stiff or not outside:
        raise error
    return Verdict(Outlook.unsolved, None, Status.blocked, words.broke_outside(parts, error))
