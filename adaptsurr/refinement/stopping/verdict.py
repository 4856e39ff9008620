"""What a round concludes."""

from __future__ import annotations

from dataclasses import dataclass

from torch import Tensor

from adaptsurr.analysis.replay import Replay
from adaptsurr.refinement.forecast import Outlook
from adaptsurr.refinement.paths import Path
from adaptsurr.refinement.result import Status


@dataclass(frozen=True)
class Verdict:
    """`status` is None to go on."""

    outlook: Outlook
    bound: Tensor | None = None  # None if the ODE was not solved
    status: Status | None = None
    message: str = ""
    confirmations_left: tuple[int, ...] = ()  # for each term
    blind: bool = False  # the sensitivity says nothing of where to look
    replay: Replay | None = None  # to choose by, once one has exceeded the tolerance
    elsewhere: list[Path] | None = None  # for each term, a path to choose from in place of the trajectory
