"""Conversion of what users pass into float64 tensors."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
import torch
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist
from torch import Tensor

from adaptsurr.basics.arrays import float_array
from adaptsurr.errors import InputError

F64 = torch.float64
ROUNDOFF = torch.finfo(F64).eps
TINY = 1e-300  # the least divisor, so that 0/0 is 0. It is far below any quantity in any unit
LARGEST = 1e300  # stands in for infinity where that would give NaN, or is not allowed
EIGHTHS = torch.linspace(0, 1, 9, dtype=F64)  # the trial points of one pass of a batched search
FEW_POINTS = 1000  # up to which a model keeps to plain torch operations, which can be recorded and repeated
LARGE_BLOCK = 2**15  # points, of which a few arrays fit in the processor's cache
_CACHED_PAIRS = 2**16
_MOST_SCANNED = 100  # points, among which a scan finds the nearest faster than a tree does


def as_float64(value: Any, name: str, *, finite: bool = True) -> Tensor:
    """A float64 copy of numbers given as a scalar, nested lists, an array or a tensor."""
    tensor = torch.from_numpy(float_array(value, name))
    if finite and not tensor.isfinite().all():
        where = (~tensor.isfinite()).nonzero()[0].tolist()
        place = f" at index {where}" if where else ""
        raise InputError(f"{name} must be finite; got {tensor[tuple(where)].item()}{place}.")
    return tensor


def are_many(z: Tensor) -> bool:
    """Whether the points (..., n_z) are worth a path that works in blocks and in place, which autograd cannot use."""
    return z.dim() > 1 and z.shape[:-1].numel() > FEW_POINTS and not z.requires_grad


def by_columns(z: Tensor) -> Tensor:
    """The same points (..., n_z). Many are stored one input after another, since loops over a short axis are slow."""
    if not are_many(z) or z[..., 0].is_contiguous():
        return z
    return torch.stack(z.unbind(-1)).movedim(0, -1)


def in_blocks(function: Callable[[Tensor], Tensor], z: Tensor) -> Tensor:
    """function(z), for one that treats each of the points (..., n_z) alone. Its temporaries then stay small."""
    if not are_many(z):
        return function(z)
    values = [function(by_columns(block)) for block in z.reshape(-1, z.shape[-1]).split(LARGE_BLOCK)]
    joined = values[0] if len(values) == 1 else torch.cat(values)
    return joined.reshape(*z.shape[:-1], *joined.shape[1:])


def domain_width(domain: Tensor) -> Tensor:
    """The width of each input's range. One that is a single value has that value's size."""
    low, high = domain.unbind(1)
    return torch.where(high > low, high - low, torch.where(high != 0, high.abs(), 1.0))


def evenly_spaced(n: int, most: int) -> Tensor:
    """At most `most` indices spread over range(n), the first and last among them."""
    return torch.linspace(0, n - 1, min(n, most), dtype=F64).round().long()


def slices_of(sizes: Sequence[int]) -> list[slice]:
    """The places of parts of these sizes, laid end to end."""
    return [slice(*ends) for ends in pairwise(accumulate(sizes, initial=0))]


def subdivided(edges: Tensor, counts: Tensor) -> Tensor:
    """Cut each interval between the edges (n + 1, ...) into its count (n,) of equal parts."""
    interval = torch.repeat_interleave(counts)
    part = torch.arange(len(interval), dtype=F64) - (counts.cumsum(0) - counts)[interval]
    shape = -1, *[1] * (edges.dim() - 1)
    starts = edges[interval] + edges.diff(dim=0)[interval] * part.reshape(shape) / counts[interval].reshape(shape)
    return torch.cat([starts, edges[-1:]])


def golden_fractions(indices: np.ndarray) -> np.ndarray:
    """The fractional parts of the golden ratio's multiples. They fill [0, 1) evenly, and keep step with no period."""
    return indices * (5**0.5 - 1) / 2 % 1


def far_apart(u: Tensor, count: int) -> list[int]:
    """Up to `count` indices into u (n, d): the first, then each time the point furthest from those taken."""
    points = np.ascontiguousarray(u.numpy())
    chosen = [0]
    gap = cdist(points[:1], points, "sqeuclidean")[0]
    while len(chosen) < count and (widest := gap[gap.argmax()]) > 1e-14:
        index = int((gap >= (1 - 1e-6) * widest).argmax())
        chosen.append(index)
        np.minimum(gap, cdist(points[index : index + 1], points, "sqeuclidean")[0], out=gap)
    return chosen


def gaps(a: Tensor, b: Tensor) -> Tensor:
    """The distance from each of a (m, d) to the nearest of b (n, d)."""
    if len(b) > _MOST_SCANNED and len(a) * len(b) > 2**20 and a.isfinite().all() and b.isfinite().all():
        return torch.from_numpy(KDTree(b.numpy()).query(a.numpy())[0])
    others = b.detach().numpy()
    return torch.from_numpy(
        np.concatenate([cdist(others, block, "sqeuclidean").min(0) for block in _blocks(a, b)])
    ).sqrt()


def nearest_of(a: Tensor, b: Tensor) -> Tensor:
    """For each of a (m, d), the index of the nearest of b (n, d)."""
    others = b.detach().numpy()
    return torch.from_numpy(np.concatenate([cdist(block, others, "sqeuclidean").argmin(1) for block in _blocks(a, b)]))


def _blocks(a: Tensor, b: Tensor) -> list[np.ndarray]:
    """The rows of a, in blocks whose distances to b stay in the processor's cache."""
    points, size = a.detach().numpy(), max(_CACHED_PAIRS // len(b), 1)
    return [points[start : start + size] for start in range(0, max(len(a), 1), size)]


def distances(a: Tensor, b: Tensor) -> Tensor:
    """(m, d), (n, d) -> (m, n). The faster product form would lose small distances to cancellation."""
    return torch.from_numpy(cdist(a.detach().numpy(), b.detach().numpy()))


def format_point(names: tuple[str, ...], values: Tensor) -> str:
    return ", ".join(f"{name} = {value:.6g}" for name, value in zip(names, values.tolist(), strict=True))


def brief(value: float | Tensor, digits: int = 7) -> str:
    """A number, a few numbers, or the range of many."""
    if not isinstance(value, Tensor):
        return f"{value:.{digits}g}"
    if value.numel() <= 4:
        return "[" + ", ".join(f"{number:.{digits}g}" for number in value.flatten().tolist()) + "]"
    return f"[{value.min():.{digits}g} to {value.max():.{digits}g}]"
