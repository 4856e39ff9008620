"""The edges of g's domain. No query can test the surrogate beyond them, so they limit an optimum as constraints do."""

from __future__ import annotations

from typing import NamedTuple

from adaptsurr.statement.form import StandardForm

_ROOM = 1e-7  # share of the width by which an edge may be passed, since a run may start on it
_WIDENING = 1e-2  # share of the width by which an edge is moved, to see whether it limits the optimum
ACCURACY = 1e-4  # share of the width from which a path counts as outside


class Edge(NamedTuple):
    """side · (z − limit) ≤ 0, for one input z of one term, at all its sites and times."""

    term: int
    input: int
    side: int  # −1 for the lower edge, and 1 for the upper
    limit: float
    width: float  # of the domain along this input
    label: str

    def __str__(self) -> str:
        return f"{self.label} {'≤' if self.side > 0 else '≥'} {self.limit:.12g}"

    def room(self, widened: Edge | None) -> float:
        """The share of the width by which a path may pass this edge."""
        return _WIDENING if self == widened else _ROOM


def edges_of(form: StandardForm) -> list[Edge]:
    """The lower and then the upper edge of each input of each term."""
    edges = []
    for k, term in enumerate(form.terms):
        for j, (low, high) in enumerate(term.domain.tolist()):
            width = (high - low) or abs(high) or 1.0
            edges.append(Edge(k, j, -1, low, width, term.qualified_inputs[j]))
            edges.append(Edge(k, j, 1, high, width, term.qualified_inputs[j]))
    return edges
