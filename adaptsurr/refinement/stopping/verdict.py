"""What a round concludes."""

from __future__ import annotations

from dataclasses import dataclass
from enum import StrEnum

from torch import Tensor

from adaptsurr.refinement.error_bounds.paths import Path
from adaptsurr.refinement.error_bounds.replay import Replay
from adaptsurr.refinement.terms.checkpoint import Outlook


class Status(StrEnum):
    """Why a run stopped. Each member equals its name as a string.

    Attributes:
        converged: The bound meets the tolerance, and further queries have confirmed it.
        budget: The queries ran out first. A run on the same store goes on from there.
        stalled: More queries would not help, as when noise alone exceeds the tolerance.
        blocked: The answer needs g where it cannot be had, or does not exist.

    Example:
        >>> if asr.refine(problem, truth).status == "converged": ...
    """

    converged = "converged"
    budget = "budget"
    stalled = "stalled"
    blocked = "blocked"


@dataclass(frozen=True)
class Verdict:
    """A round's decision, and what the choice of the next query should know of it.

    Attributes:
        outlook: What the round made of the run's prospects.
        bound: The bound that may be claimed (n_s, n_q). None if the model was not solved.
        status: Why the run stops, or None to go on.
        message: For the user.
        confirmations_left: The queries that each term still needs to confirm the bound.
        weights_say_nothing: Whether the answers hardly depend on a term, so that its weights cannot guide its queries.
        replay: One that has exceeded the tolerance at some time, and should guide the queries.
        other_paths: For each term, a path to query in place of the model's own.
        term_to_probe: The index of a term that is to be queried right beside one of its samples.
    """

    outlook: Outlook
    bound: Tensor | None = None
    status: Status | None = None
    message: str = ""
    confirmations_left: tuple[int, ...] = ()
    weights_say_nothing: bool = False
    replay: Replay | None = None
    other_paths: list[Path] | None = None
    term_to_probe: int | None = None
