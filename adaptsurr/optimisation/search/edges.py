"""The edges of g's domain. No query can test the surrogate beyond them, so they limit an optimum as constraints do."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

from adaptsurr.descriptions.terms import TermSpec

# Each of these is a share of the domain's width.
EDGE_ACCURACY = 1e-4  # the distance beyond an edge from which a path counts as outside
_ALLOWANCE = 1e-7  # by which any edge may be passed, since a run may start on it
_WIDENING = 1e-2  # by which an edge is moved, to see whether it limits the optimum


class Edge(NamedTuple):
    """The constraint side · (z − limit) ≤ 0, for one input z of one term, wherever the model uses that term."""

    term: int
    input: int
    side: int  # −1 for the lower edge, and 1 for the upper
    limit: float
    width: float  # of the domain along this input
    label: str  # of the input

    def __str__(self) -> str:
        relation = "≤" if self.side > 0 else "≥"
        return f"{self.label} {relation} {self.limit:.12g}"

    def allowance(self, widened: Edge | None) -> float:
        """Return the share of the width by which a path may pass this edge, in a solve that widens that one."""
        return _WIDENING if self == widened else _ALLOWANCE


def edges_of(terms: Iterable[TermSpec]) -> list[Edge]:
    """Return the lower and then the upper edge of each input of each term."""
    edges = []
    for k, term in enumerate(terms):
        for j, (low, high) in enumerate(term.domain.tolist()):
            width = (high - low) or abs(high) or 1.0  # an input that is fixed needs a unit too
            lower = Edge(term=k, input=j, side=-1, limit=low, width=width, label=term.qualified_inputs[j])
            edges += [lower, lower._replace(side=1, limit=high)]
    return edges
