"""A costly function of time at every Radau point of a mesh, from its values at some of them.

It is first taken at the end of every fourth interval. Each gap is then tested near its middle, against the polynomial
through the nearest points that were taken before. A gap that fails is halved and tested again, and at last it is taken
point by point, as it is round a jump or a kink. The others are filled in from all the points taken, the tests too,
which makes their error far smaller than the one that was seen.
"""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

_STRIDES = 12, 6  # points in a gap, at each level. So a point of every panel is always taken
_STENCIL = 6  # points of a polynomial. Halving the gaps divides its error by about 64
_MOST_GAIN = 8.0  # by which a polynomial may magnify noise. Only points that are very unevenly spaced give more
_TOLERANCE = 1e-3  # of a test, as a share of each entry's size nearby. What is filled in is then good to about 2e-5
_FLOOR = 1e-5  # share of an entry's largest size, below which its error counts against that and not against itself


def interpolated(function: Callable[[Tensor], Tensor], t: Tensor) -> Tensor:
    """The values (n_s, P, m) at the times t (n_s, P). `function` takes indices (k,) into P, and gives (n_s, k, m)."""
    count = t.shape[1]
    points = torch.arange(count)
    if count < _STENCIL * _STRIDES[0]:
        return function(points)
    taken = ((points + 1) % _STRIDES[0] == 0) | (points == 0) | (points == count - 1)
    first = function(points[taken])
    values = first.new_empty(len(t), count, first.shape[-1])
    values[:, taken] = first

    def take(where: Tensor) -> None:
        if where.any():
            values[:, where] = function(points[where])
            taken[where] = True

    doubtful = torch.ones(count, dtype=torch.bool)
    for stride in _STRIDES:
        gap = taken.cumsum(0)
        # A test lies inside an interval. At its end, it could keep step with a periodic forcing, as the mesh may.
        tests = doubtful & ~taken & (points % stride == stride // 2)
        if not tests.any():
            break
        expected, _ = _from_neighbours(t, values, points[taken], points[tests])
        sizes = _sizes_beside(values, points[taken], points[tests])
        take(tests)
        passed = ((values[:, tests] - expected).abs() <= _TOLERANCE * sizes).all(2).all(0)
        # One test can pass by chance beside a kink, so those on both sides must pass too.
        beside = torch.nn.functional.pad(passed, (1, 1), value=True)
        doubtful &= ~torch.isin(gap, gap[tests][passed & beside[:-2] & beside[2:]])
    take(doubtful & ~taken)

    if not taken.all():
        filled = ~taken
        values[:, filled], steady = _from_neighbours(t, values, points[taken], points[filled])
        take(torch.isin(points, points[filled][~steady]))
    return values


def _from_neighbours(t: Tensor, values: Tensor, known: Tensor, wanted: Tensor) -> tuple[Tensor, Tensor]:
    """The polynomials through the nearest `known` points, at the `wanted` ones, and which are well conditioned."""
    first = (torch.searchsorted(known, wanted) - _STENCIL // 2).clamp(0, len(known) - _STENCIL)
    stencil = known[first[:, None] + torch.arange(_STENCIL)]
    nodes = t[:, stencil]
    factors = (t[:, wanted, None] - nodes)[..., None, :] / (nodes[..., None] - nodes[..., None, :])
    weights = factors.masked_fill(torch.eye(_STENCIL, dtype=torch.bool), 1).prod(-1)
    # Changes from one of the points are weighed, so that a constant stays exact.
    base = values[:, stencil[:, _STENCIL // 2]]
    found = base + (weights[..., None, :] @ (values[:, stencil] - base[:, :, None]))[..., 0, :]
    return found, (weights.abs().sum(-1) <= _MOST_GAIN).all(0) & found.isfinite().all(2).all(0)


def _sizes_beside(values: Tensor, known: Tensor, wanted: Tensor) -> Tensor:
    """Each entry's larger size at the two known points round each wanted one: (n_s, k, m)."""
    after = torch.searchsorted(known, wanted)
    sizes = values[:, known].abs()
    return torch.maximum(sizes[:, after - 1], sizes[:, after]) + _FLOOR * sizes.amax(1, keepdim=True)
