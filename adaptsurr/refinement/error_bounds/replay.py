"""The outcome of a nonlinear replay."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from torch import Tensor

from adaptsurr.errors import SolveFailed
from adaptsurr.refinement.error_bounds.term_sensitivity import TermSensitivity


class Replay(NamedTuple):
    """The model, solved again in full with the worst errors within ε. It shows when first order is not enough.

    Attributes:
        change: The most that each answer moved (n_s, n_q). Infinite if a solve failed, or if the answer exists
            in only one of the two solves.
        solves: For each solve that moved an answer most, the sensitivities of its terms.
        failure: The failure of a solve, if there was one.
    """

    change: Tensor
    solves: Sequence[Sequence[TermSensitivity]] = ()
    failure: SolveFailed | None = None
