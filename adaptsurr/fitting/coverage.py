"""Allowances for features of g that the samples cannot show, however smooth they look.

A kink between samples shows in them, and a surrogate's own ε responds to it. One beyond them all leaves no trace.
Distances here are in unit coordinates.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, reduce

import torch
from torch import Tensor

from adaptsurr.basics.blocks import are_many, in_blocks
from adaptsurr.basics.distances import distance_to_nearest
from adaptsurr.basics.tensors import TINY
from adaptsurr.surrogates.scales import InputScales, OutputScales

# Both are judgements. A more cautious value covers more that could hide, and spends more queries on looking for it.
KINK_SLOPE = 0.5  # the change of slope that is allowed for, in the samples' spread over their extent
FULL_JUMP_DISTANCE = 0.05  # beyond the samples, as a share of their extent, from which a whole jump is allowed for


@dataclass(frozen=True, eq=False)
class Coverage:
    """The part of the domain that the samples cover, and what g could do outside it.

    Attributes:
        sampled: The range of the samples along each input in the user's units, for each of k settings (k, n_z, 2).
        inputs: The inputs' scales.
        outputs: The outputs' scales.
        size: The size of each scaled output (n_g,).
        spread: How much each scaled output varies over the samples (n_g,).
        largest_jump: The largest jump that has been found in each scaled output (n_g,), or None if none has been.
    """

    sampled: Tensor
    inputs: InputScales
    outputs: OutputScales
    size: Tensor
    spread: Tensor
    largest_jump: Tensor | None

    @cached_property
    def boxes(self) -> tuple[Tensor, Tensor]:
        """The lower and upper corners (k, n_z) of `sampled`, in unit coordinates."""
        low, high = self.inputs.to_unit(self.sampled.permute(2, 0, 1))
        return low, high

    @cached_property
    def extent(self) -> float:
        """The diagonal of the box round all the samples, without the whole inputs. As a divisor, it is never zero."""
        low, high = self.boxes
        sides = (high.amax(0) - low.amin(0)) * ~self.inputs.whole
        return max(sides.norm().item(), TINY)

    def box_at(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """Return the corners of the box round the samples at each z's setting. With none, it runs from ∞ to −∞."""
        low, high = self.boxes
        if not self.inputs.whole.any():
            return low[0], high[0]
        same_setting = self.inputs.same_setting(z, self.sampled[..., 0])[..., None]
        return torch.where(same_setting, low, torch.inf).amin(-2), torch.where(same_setting, high, -torch.inf).amax(-2)

    def extrapolation_allowance(self, u: Tensor, low: Tensor, high: Tensor) -> Tensor:
        """Return the scaled error (..., n_g) that a kink just outside the box [low, high] could make at u (..., n_z).

        It grows linearly up to one extent from the box. A g that has jumped once may do so again, so its jump is
        added. At a setting that has no sample, g may be anything of its size.
        """
        distance = _distance_from_box(u, low, high)[..., None]
        allowance = KINK_SLOPE * self.spread * distance / distance.clamp(min=self.extent)
        if self.largest_jump is not None:
            share_of_jump = (distance / (FULL_JUMP_DISTANCE * self.extent)).clamp(max=1)
            allowance = allowance + self.largest_jump * share_of_jump
        return torch.where(distance.isinf(), self.size, allowance)

    def gap_allowance(self, z: Tensor, g: Tensor, sampled: Tensor) -> Tensor:
        """Return the error, in the user's units, that a feature hidden between the samples could make.

        A smooth fit bends round a small jump beside an end sample, and shows no sign of it. So the feature is taken
        to grow like the root of the distance from the nearest sample, which is between a kink and a jump.

        Args:
            z: The points (m, n_z).
            g: ĝ there (m, n_g).
            sampled: The samples' inputs (n, n_z).
        """
        samples = self.inputs.to_unit(sampled)
        gap = in_blocks(lambda block: distance_to_nearest(self.inputs.to_unit(block), samples), z)[:, None]
        growth = (gap / self.extent).clamp(max=1).sqrt()
        return self.outputs.width(g, KINK_SLOPE * self.spread * growth)


def _distance_from_box(u: Tensor, low: Tensor, high: Tensor) -> Tensor:
    squares = torch.maximum(low - u, u - high).clamp(min=0).square()
    if are_many(squares):
        return reduce(torch.add, squares.unbind(-1)).sqrt()  # a sum over a short last axis is slow on many points
    return squares.sum(-1).sqrt()
