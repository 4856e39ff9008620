"""The scales of the inputs, and the window of the domain that matters. Both are judged by the trajectory."""

from __future__ import annotations

import math
from dataclasses import replace

import torch
from torch import Tensor

from adaptsurr.basics.tensors import domain_width
from adaptsurr.descriptions.terms import TermSpec
from adaptsurr.errors import InputError
from adaptsurr.fitting.screening import output_evidence
from adaptsurr.observations.samples import Samples
from adaptsurr.surrogates.scales import InputScales

_DECADES = 20.0  # an input's largest size over that at a tenth of its weight. An even rise from zero has half this
_DOMAIN_DECADES = 1e3  # the same for the ends of the domain, while there is no trajectory
_DEEPEST = 1e-12  # the least size that is told from zero, beside the largest
_OVERSHOOT = 30.0  # times how far an input goes to the other side of zero, under which its size means nothing
_AT_REST = 1e-6  # share of the domain under which an optimum's input is only the optimiser's rounding
_WIDEST_GAP = 0.2  # between samples, as a share of the decades, that lets them speak against a logarithm
_MARGIN = 2.0  # in log evidence, by which they must
_MOST_SETTINGS = 8  # an input with more whole values than this is a quantity that happens to be whole
_ROOM = 3.0  # a new window's width over the trajectory's
_SLACK = 2.0  # and how much wider than that an old one may be
_NARROWEST = 1e-7  # share of the domain, under which an input counts as constant


def first_scales(term: TermSpec, z: Tensor) -> InputScales:
    """Before there is a model. z (m, n_z) are inputs near the start, at times over the whole span."""
    domain, asked = term.domain, term.input_scales
    sizes, small = domain.abs().sort(1).values, domain.new_zeros(len(domain))
    for i, ((least, most), scale) in enumerate(zip(sizes.tolist(), asked, strict=True)):
        one_signed = domain[i].sign().prod() > 0
        if scale == "log" or (scale == "auto" and one_signed and most > _DOMAIN_DECADES * least):
            small[i] = least / 3 if one_signed else min(1e-6 * most, abs(z[0, i].item()) or math.inf) or 1.0
    whole = _whole(term, z)
    return InputScales(domain, small * ~whole, whole)


def scales_along(term: TermSpec, z: Tensor, weights: Tensor | None, samples: Samples, last: InputScales) -> InputScales:
    """For a trajectory's inputs (m, n_z) and their weights in the answer (m,), which a failed solve lacks."""
    whole = _whole(term, z)
    small = last.small.clone()
    for i, scale in enumerate(term.input_scales):
        if weights is not None and scale in ("auto", "log"):
            floor = _least_small(term, i) if scale == "auto" else 0.0
            small[i] = _small(z[:, i], weights, last.small[i].item(), scale == "log", floor)
    z = z.clamp(*term.domain.T)
    scales = _windowed(term, z, replace(last, small=small * ~whole, whole=whole))
    for i, scale in enumerate(term.input_scales):
        if scale == "auto" and (scales.small[i] or last.small[i]) and weights is not None and not whole[i]:
            # The samples may overrule the trajectory: against a logarithm, or for one that it would give up.
            small = scales.small.index_fill(0, torch.tensor(i), 0 if scales.small[i] else last.small[i])
            other = _windowed(term, z, replace(scales, small=small))
            informed = not scales.small[i] or _covered(scales, i, z, samples.z)
            if informed and _favoured(term, other, scales, samples):
                scales = other
    return scales


def nearby(scales: InputScales, domain: Tensor, z: Tensor) -> Tensor:
    """Which samples (n, n_z) to fit. Far from the trajectory g may be of another size or kind, and mislead."""
    narrowed = (scales.window != domain).any(1)
    distance = ((scales.to_unit(z) - 0.5).abs() * narrowed).amax(1)
    return distance <= distance.min().clamp(min=1.0)


def _whole(term: TermSpec, z: Tensor) -> Tensor:
    whole = []
    for i, (column, scale, name) in enumerate(zip(z.T, term.input_scales, term.input_labels, strict=True)):
        broken = column[column != column.round()]
        if scale == "integer" and len(broken):
            raise InputError(
                f'input_scales has "integer" for {name}, but inputs gives it the value {broken[0].item()!r}. '
                "Round it in inputs."
            )
        whole.append(
            scale == "integer" or (scale == "auto" and i not in term.chosen and not len(broken) and _few(column))
        )
    return torch.tensor(whole)


def _few(column: Tensor) -> bool:
    return len(column.unique()) <= _MOST_SETTINGS


def _least_small(term: TermSpec, i: int) -> float:
    """An optimum may be at rest in one round and pass through zero in the next, where a logarithm is almost a jump."""
    low, high = term.domain[i].tolist()
    if not term.optimised or low * high > 0:
        return 0.0
    return max(_OVERSHOOT * min(-low, high), _AT_REST * (high - low))


def _small(z: Tensor, weights: Tensor, last: float, forced: bool, floor: float) -> float:
    """Where one input's logarithm levels off, or zero if the answer does not draw on several decades of it."""
    sizes, order = z.abs().sort()
    share = weights[order].cumsum(0) / weights.sum()
    lowest, low = sizes[torch.searchsorted(share, share.new_tensor([0.01, 0.1])).clamp(max=len(z) - 1)].tolist()
    largest = sizes[-1].item()
    # An overshoot through zero shows how little the small values mean.
    floor = max(floor, _DEEPEST * largest, _OVERSHOOT * (-z * z[order[-1]].sign()).max().item())
    if not largest or (largest < _DECADES * max(low, floor) and not forced):
        return last * forced
    # A power law is straight only well above `small`. That is not worth many decades that count for nothing.
    least = sizes[0].item()
    small = min(max(least / 30 if 300 * least > lowest else lowest / 3, floor), largest / 3)
    return last if small / 10 < last < 3 * small else small


def _windowed(term: TermSpec, z: Tensor, scales: InputScales) -> InputScales:
    """An old window is kept while it suits the trajectory, so that fits can build on each other."""
    domain, ends = term.domain, torch.stack(z.aminmax(dim=0))
    ends[:, list(term.chosen)] = domain.T[:, list(term.chosen)]  # the next optimum may be anywhere
    (low, high), (start, end), (old_start, old_end) = map(scales.forward, (ends, domain.T, scales.window.T))
    width = _ROOM * (high - low)
    full = (_SLACK * width >= end - start) | (width <= _NARROWEST * domain_width(torch.stack([start, end], 1)))
    full |= scales.whole
    first = ((low + high - width) / 2).clamp(start, end - width)
    window = scales.inverse(torch.stack([first, first + width])).clamp(*domain.T).T
    room = (high - low) / 4
    suits = (old_start <= (low - room).clamp(min=start)) & (old_end >= (high + room).clamp(max=end))
    suits &= old_end - old_start <= _SLACK * width
    return replace(
        scales, window=torch.where(suits[:, None], scales.window, torch.where(full[:, None], domain, window))
    )


def _covered(scales: InputScales, i: int, z: Tensor, sampled: Tensor) -> bool:
    low, high = scales.forward(z)[:, i].aminmax()
    points = torch.cat([scales.forward(sampled)[:, i].clamp(low, high), low[None], high[None]])
    return bool(points.sort().values.diff().max() <= _WIDEST_GAP * (high - low))


def _favoured(term: TermSpec, scales: InputScales, other: InputScales, samples: Samples) -> bool:
    z, y = (part[nearby(other, term.domain, samples.z)] for part in samples)
    asked = term.output_scales(y.shape[1])
    first, second = (output_evidence(option.to_unit(z), y, asked) for option in (scales, other))
    return first > second + _MARGIN
