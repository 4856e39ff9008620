"""The worst error for given effects, without the needless changes of sign that would slow its replay.

Where an error has almost no effect, as long before the end of a stable run, the sign of that effect may be rounding
noise. Each change of sign costs a solver many steps. So a *stretch* of points with one sign that is both short and
negligible takes the sign of the stretch before it.
"""

from __future__ import annotations

import torch
from torch import Tensor

from adaptsurr.bounds.qoi_bound import worst_direction

_BLOCK = 200_000  # numbers that are worked on at once, which limits the memory for a large system
_SHORT = 12  # Radau points. A sign that lasts longer is no noise, however little it counts to first order
_NEGLIGIBLE = 1e-4  # share of an error's whole effect that may be given up, so that it changes sign less often


def steady_worst_direction(effects: Tensor, p: float) -> Tensor:
    """Return the `worst_direction` for the effects w ε dt (n_s, N, 3, n_g), with steady signs."""
    direction = worst_direction(effects, p).flatten(1, 2)
    effects_in_time = effects.flatten(1, 2)
    is_negative = direction < 0
    changes_sign = is_negative.diff(dim=1, prepend=is_negative[:, :1])
    whole_effect = torch.linalg.vector_norm(effects_in_time, 1, (1, 2), keepdim=True)
    n_stretches = 1 + changes_sign.count_nonzero((1, 2))[:, None, None]
    least_effect = _NEGLIGIBLE * whole_effect / n_stretches

    width = max(_BLOCK // direction[..., 0].numel(), 1)
    for first in range(0, direction.shape[2], width):
        outputs = slice(first, first + width)
        sources = _sources_of_signs(changes_sign[..., outputs], effects_in_time[..., outputs].abs(), least_effect)
        signs = torch.where(is_negative[..., outputs].gather(1, sources), -1.0, 1.0)
        direction[..., outputs].abs_().mul_(signs)
    return direction.reshape(effects.shape)


def _sources_of_signs(changes_sign: Tensor, sizes: Tensor, least_effect: Tensor) -> Tensor:
    """Return the point whose sign each point takes (n_s, 3 N, outputs): the latest in a stretch that keeps its own.

    Points before the first such stretch take the sign of that one.
    """
    stretch = changes_sign.cumsum(1)

    def sum_over_own_stretch(values: Tensor) -> Tensor:
        return torch.zeros_like(values).scatter_add_(1, stretch, values).gather(1, stretch)

    keeps_sign = sum_over_own_stretch(sizes) >= least_effect
    keeps_sign |= sum_over_own_stretch(torch.ones_like(stretch)) > _SHORT
    keeps_sign[:, -1] = True  # the last sign holds for as long as a replay runs beyond the end
    points = torch.arange(stretch.shape[1])[:, None]
    first_kept = keeps_sign.int().argmax(1, keepdim=True)
    return torch.where(keeps_sign, points, first_kept).cummax(1).values
