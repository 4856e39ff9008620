"""What `optimize` returns."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from adaptsurr.basics.tensors import F64
from adaptsurr.descriptions.answers import Answer
from adaptsurr.descriptions.rounding import with_bounds
from adaptsurr.statement.control import Control
from adaptsurr.systems.result import Result

_LAST_DIGIT = 1e-2  # share of its tolerance below which an answer's digits say nothing of the optimum


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Optimum(Result):
    """A `Result` whose `problem` is set to the optimum. The answers and bounds come from integrating that problem."""

    variables: dict[str, float | Control]
    gap: float  # how much better the local optimum could be, with g anywhere within ε and on any grid
    objective: str
    constraints: dict[str, tuple[float, float]]
    active: tuple[str, ...]  # the constraints that are at a limit, within their tolerance; then the domain's edges


@dataclass(frozen=True, eq=False)
class OptimalAnswer(Answer):
    """An answer that is printed no more finely than the optimum is known."""

    printed_width: Any

    def __str__(self) -> str:
        return with_bounds(self.value, self.printed_width)


def printed_width(bound: Any, tolerance: Any, gap: float | None = None) -> Tensor:
    """The ± to print, which is never less than the bound. Only the objective has a `gap`.

    A bound is that of the variables as they are, and may be as small as rounding. Until the gap is known, the tolerance
    stands in for it.
    """
    bound, tolerance = torch.as_tensor(bound, dtype=F64), torch.as_tensor(tolerance, dtype=F64)
    if gap is None:
        return bound.fmax(_LAST_DIGIT * tolerance)
    return bound.clamp(min=gap) if math.isfinite(gap) else bound.fmax(tolerance)
