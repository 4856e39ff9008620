"""A costly function of time at every Radau point of a mesh, from its values at some of them.

It is first evaluated at the end of every fourth interval. Each gap between those points is then tested near its middle,
against the polynomial through the nearest points that were evaluated before. A gap that fails is halved and tested
again, and at last it is evaluated point by point, as happens round a jump or a kink. The other gaps are filled in from
all the evaluated points, the tests too, which makes their error far smaller than the one that was seen.
"""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import pad

_STRIDES = 12, 6  # points in a gap, at each level. So at most six in a row, a panel's worth, are filled in
_STENCIL = 6  # points of a polynomial. Halving the gaps divides its error by about 64
_MOST_GAIN = 8.0  # by which a polynomial may magnify noise. Only points that are very unevenly spaced give more
_TOLERANCE = 1e-3  # of a test, as a share of each entry's size nearby. What is filled in is then good to about 2e-5
_FLOOR = 1e-5  # share of an entry's largest size, below which its error counts against that and not against itself


def interpolated(function: Callable[[Tensor], Tensor], t: Tensor) -> Tensor:
    """Return m values (n_s, P, m) at each of P times t (n_s, P). `function` maps k indices into P to (n_s, k, m)."""
    count = t.shape[1]
    points = torch.arange(count)
    if count < _STENCIL * _STRIDES[0]:  # too few for one stencil
        return function(points)
    is_first_level = ((points + 1) % _STRIDES[0] == 0) | (points == 0) | (points == count - 1)
    table = _Table(function, t, is_first_level)

    is_doubtful = torch.ones(count, dtype=torch.bool)
    for stride in _STRIDES:
        gap = table.is_known.cumsum(0)  # numbers the gaps
        # A test lies inside an interval. At its end, it could keep step with a periodic forcing, as the mesh may.
        is_test = is_doubtful & ~table.is_known & (points % stride == stride // 2)
        if not is_test.any():
            break
        passed = table.test(points[is_test])
        # One test can pass by chance beside a kink, so those on both sides must pass too.
        padded = pad(passed, (1, 1), value=True)
        trusted_gaps = gap[is_test][passed & padded[:-2] & padded[2:]]
        is_doubtful &= ~torch.isin(gap, trusted_gaps)
    table.evaluate(points[is_doubtful & ~table.is_known])
    table.fill_in(points[~table.is_known])
    return table.values


class _Table:
    """The function's `values` (n_s, P, m), of which those marked `is_known` (P,) have been evaluated.

    Its methods take the indices of k points, in rising order.
    """

    def __init__(self, function: Callable[[Tensor], Tensor], t: Tensor, evaluate_first: Tensor) -> None:
        self._function = function
        self._t = t
        self.is_known = evaluate_first
        first_values = function(self._known_points())
        self.values = first_values.new_empty(*t.shape, first_values.shape[-1])
        self.values[:, self.is_known] = first_values

    def evaluate(self, points: Tensor) -> None:
        if len(points):
            self.values[:, points] = self._function(points)
            self.is_known[points] = True

    def test(self, points: Tensor) -> Tensor:
        """Evaluate the points, and return which of them (k,) the interpolation would have got right."""
        expected, _ = self._interpolate(points)
        allowed = _TOLERANCE * self._sizes_beside(points)
        self.evaluate(points)
        return ((self.values[:, points] - expected).abs() <= allowed).all(2).all(0)

    def fill_in(self, points: Tensor) -> None:
        """Interpolate at the points, but evaluate those at which that is ill conditioned."""
        if len(points):
            values, is_well_conditioned = self._interpolate(points)
            self.values[:, points] = values
            self.evaluate(points[~is_well_conditioned])

    def _known_points(self) -> Tensor:
        return self.is_known.nonzero()[:, 0]

    def _interpolate(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """Return Lagrange's interpolant of the nearest known points (n_s, k, m), and where it is well conditioned."""
        known = self._known_points()
        first = (torch.searchsorted(known, points) - _STENCIL // 2).clamp(0, len(known) - _STENCIL)
        stencil = known[first[:, None] + torch.arange(_STENCIL)]
        nodes = self._t[:, stencil]
        factors = (self._t[:, points, None] - nodes)[..., None, :] / (nodes[..., None] - nodes[..., None, :])
        # Lagrange's product leaves out each node's own factor, which divides by zero.
        weights = factors.masked_fill(torch.eye(_STENCIL, dtype=torch.bool), 1).prod(-1)
        # The changes from one of the points are weighed, so that a constant stays exact.
        base = self.values[:, stencil[:, _STENCIL // 2]]
        changes = self.values[:, stencil] - base[:, :, None]
        values = base + (weights[..., None, :] @ changes)[..., 0, :]
        gain = weights.abs().sum(-1)  # the Lebesgue function
        return values, (gain <= _MOST_GAIN).all(0) & values.isfinite().all(2).all(0)

    def _sizes_beside(self, points: Tensor) -> Tensor:
        """Return each entry's larger size at the two known points round each of these (n_s, k, m)."""
        known = self._known_points()
        after = torch.searchsorted(known, points)
        sizes = self.values[:, known].abs()
        return torch.maximum(sizes[:, after - 1], sizes[:, after]) + _FLOOR * sizes.amax(1, keepdim=True)
