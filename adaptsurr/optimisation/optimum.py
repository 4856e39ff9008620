"""What `optimize` returns."""

from __future__ import annotations

from dataclasses import dataclass

from adaptsurr.refinement.result import Result
from adaptsurr.statement.control import Control


@dataclass(frozen=True, eq=False, repr=False)
class Optimum(Result):
    """A `Result` whose `problem` is set to the optimum. The answers and bounds come from integrating that problem."""

    variables: dict[str, float | Control]
    gap: float  # how much better the local optimum could be, with g anywhere within ε
    objective: str
    constraints: dict[str, tuple[float, float]]
    active: tuple[str, ...]  # the constraints that are at a limit, within their tolerance
