"""Evaluation at very many points, where the layout in memory decides the speed."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

# Up to this many points, a model keeps to plain torch operations, which `tracing` can record and repeat. Beyond it,
# working in blocks and in place saves more than it costs.
FEW_POINTS = 1000
LARGE_BLOCK = 2**15  # points in a block: few enough that several arrays of them fit in the processor's cache


def are_many(z: Tensor) -> bool:
    """Return whether the points (..., n_z) are worth a path that works in blocks and in place.

    Autograd cannot follow such a path, so points that need a gradient never take it.
    """
    return z.dim() > 1 and z.shape[:-1].numel() > FEW_POINTS and not z.requires_grad


def column_major(z: Tensor) -> Tensor:
    """Return the same points (..., n_z), and if they are many, with each input contiguous in memory.

    Elementwise operations then loop over the points. Loops over the short last axis would be slow.
    """
    if not are_many(z) or z[..., 0].is_contiguous():
        return z
    return torch.stack(z.unbind(-1)).movedim(0, -1)


def in_blocks(function: Callable[[Tensor], Tensor], z: Tensor) -> Tensor:
    """Return function(z), evaluated a block of points at a time so that its temporaries stay small.

    The function must treat each of the points (..., n_z) independently of the others.
    """
    if not are_many(z):
        return function(z)
    blocks = z.reshape(-1, z.shape[-1]).split(LARGE_BLOCK)
    values = [function(column_major(block)) for block in blocks]
    joined = values[0] if len(values) == 1 else torch.cat(values)
    return joined.reshape(*z.shape[:-1], *joined.shape[1:])
