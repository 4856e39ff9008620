"""The mesh on which the ODE is linearised.

It is made of *panels*, each of two equal intervals, so that Simpson's rule applies on its nodes. Each interval has the
three points of the Radau rule, at which A, B, δ and ε are taken.
"""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from adaptsurr.ode.steppers.step import inside
from adaptsurr.sensitivity.mesh import radau_rule


@dataclass(frozen=True, kw_only=True)
class Mesh:
    """N intervals, shared by the ensemble. Those beyond a member's end have no length for that member.

    Attributes:
        t: The nodes (N + 1,).
        lengths: Of the intervals (n_s, N).
        times: The Radau points (n_s, N, 3).
        quadrature_error: An estimate of the error in the integral of each running cost (n_s, n_q).
        work: What an analysis on this mesh costs, in calls of the right-hand side.
    """

    t: Tensor
    lengths: Tensor
    times: Tensor
    quadrature_error: Tensor
    work: float

    @property
    def weights(self) -> Tensor:
        """The quadrature weights at the Radau points (n_s, N, 3)."""
        return self.lengths[..., None] * radau_rule.WEIGHTS

    @property
    def node_weights(self) -> Tensor:
        """The weights of Simpson's rule at the nodes (n_s, N + 1): h/3 times 1, 4, 1 on each panel."""
        weights = (pad(self.lengths, (1, 0)) + pad(self.lengths, (0, 1))) / 3
        weights[:, 1::2] *= 2
        return weights

    @property
    def node_times(self) -> Tensor:
        """The times at which to evaluate a function for the nodes (n_s, N + 1).

        Each is just before any jump at its node, except the first, which is just after the start.
        """
        start, _ = inside(self.t[0], self.t[1])
        return torch.cat([start.expand(len(self.times), 1), self.times[..., -1]], 1)

    @property
    def midpoints(self) -> Tensor:
        """The middle of each interval (N,)."""
        return (self.t[:-1] + self.t[1:]) / 2

    def node_at(self, times: Tensor) -> Tensor:
        """Return the index of the first node at or after each of the times, or of the last node if there is none."""
        return torch.searchsorted(self.t, times).clamp(max=len(self.t) - 1)


def points_within(start: Tensor, end: Tensor, fractions: Tensor) -> Tensor:
    """Return the times (K, m) at m fractions of K intervals, kept off the ends, where a function may jump."""
    start = start[:, None]
    end = end[:, None]
    return start.lerp(end, fractions).clamp(*inside(start, end))
