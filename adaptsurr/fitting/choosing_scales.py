"""The scales of the inputs, and the window of the domain that matters. Both are judged by the trajectory.

- An input is logarithmic if the answer draws on several decades of it, unless the samples clearly favour the other
  scale. Its scale asinh(z / small) turns linear under the size `small`, which is zero for a linear input.
- It is whole if it takes only a few values, all of them whole numbers.
- The window is a few times as wide as the trajectory, where the domain is much wider than that.

An earlier choice is kept for as long as it suits the trajectory, so that fits can build on each other.
"""

from __future__ import annotations

import math
from dataclasses import replace

import torch
from torch import Tensor

from adaptsurr.basics.tensors import domain_width
from adaptsurr.descriptions.terms import TermSpec
from adaptsurr.errors import InputError
from adaptsurr.fitting.output_scales import Targets
from adaptsurr.observations.samples import Samples
from adaptsurr.surrogates.scales import InputScales

# Whether an input is logarithmic. Its low size is that under which a share of the answer's sensitivity lies.
_LOW_SHARE = 0.1  # a smaller share would let a part of the path that hardly matters decide
_WIDE_RANGE = 20.0  # the largest size over the low one. An even rise from zero has half this, and stays linear
_ROUGH_MARGIN = 2.0  # times that, before rough weights make an input logarithmic. They give the low size to about this
_WIDE_DOMAIN = 1e3  # the same for the domain's ends, while there is no trajectory. Domains are generous, so it is more

# Where its logarithm turns linear. A power law is straight only well above `small`, but each decade must be sampled.
_NEGLIGIBLE_SHARE = 0.01  # of the sensitivity. The sizes that hold no more are not worth decades of their own
_JUST_UNDER = 3  # times that `small` lies under a size, for the scale to be nearly a logarithm there
_WELL_UNDER = 30  # and for a power law to be straight there
_AFFORDABLE_RANGE = 300  # under the negligible size. If the whole path lies within this, all of it is made straight
_UNKNOWN_DEPTH = 1e-6  # of the domain's largest size, for a requested logarithm of a domain that holds zero
_KEPT_UNDER = 10  # an earlier `small` is kept if it is less than this many times under the new one,
_KEPT_OVER = 3  # or this many over it. That is less, since too large a one bends the part that matters

# Sizes that mean nothing, and that `small` therefore stays above.
_DEEPEST = 1e-12  # of the largest size. Anything less cannot be told from zero
_OVERSHOOT = 30.0  # times how far an input goes to the other side of zero
_AT_REST = 1e-6  # share of the domain under which an optimum's input is only the optimiser's rounding

# When the samples overrule the trajectory.
_WIDEST_GAP = 0.2  # between samples, as a share of the decades. Sparser ones cannot speak against a logarithm
_EVIDENCE_MARGIN = 2.0  # in log evidence. With less, chance would switch the scale from round to round

_MOST_SETTINGS = 8  # an input with more whole values than this is a quantity that happens to be whole

# The window.
_WINDOW_WIDTHS = 3.0  # a new window's width over the trajectory's, which leaves that room to move
_WINDOW_SLACK = 2.0  # an old window, or the domain, is used if it is at most this many times wider than a new one
_LEAST_ROOM = 0.25  # of the trajectory's width, that an old window must leave on each side for its next move
_NARROWEST = 1e-7  # share of the domain. An input with a narrower window counts as constant, and keeps the domain


def first_scales(term: TermSpec, z: Tensor) -> InputScales:
    """Return the scales to use before there is a model. z (m, n_z) are inputs near the start, over the whole span."""
    small = term.domain.new_zeros(len(term.domain))
    for i, scale in enumerate(term.input_scales):
        small[i] = _first_small(term.domain[i], scale, start=z[0, i].item())
    whole = _whole_inputs(term, z)
    return InputScales(window=term.domain, small=small * ~whole, whole=whole)


def scales_along(term: TermSpec, z: Tensor, weights: Tensor | None, samples: Samples, last: InputScales) -> InputScales:
    """Return the scales and the window that suit a trajectory.

    Args:
        term: The term, with its domain and the scales that the user asked for.
        z: The trajectory's inputs (m, n_z).
        weights: The answer's sensitivity to each (m,). A failed solve has None, and the logarithms then stay.
        samples: The samples, which may overrule the trajectory.
        last: The scales so far.
    """
    whole = _whole_inputs(term, z)
    small = last.small if weights is None else _small_along(term, z, weights, last.small)
    z = z.clamp(*term.domain.T)
    scales = _with_window_round(z, term, replace(last, small=small * ~whole, whole=whole))
    if weights is None:
        return scales

    # The samples may speak against a logarithm, or for one that the trajectory would give up.
    for i, scale in enumerate(term.input_scales):
        is_log = bool(scales.small[i])
        was_log = bool(last.small[i])
        if scale != "auto" or whole[i] or not (is_log or was_log):
            continue
        if is_log and not _samples_cover_path(scales, i, z, samples.z):
            continue
        other_small = scales.small.clone()
        other_small[i] = 0 if is_log else last.small[i]
        other = _with_window_round(z, term, replace(scales, small=other_small))
        if _samples_favour(other, over=scales, term=term, samples=samples):
            scales = other
    return scales


def is_near_window(scales: InputScales, domain: Tensor, z: Tensor) -> Tensor:
    """Return the mask (n,) of the samples z (n, n_z) to fit: those within one width of the window's centre.

    Far from the trajectory g may be of another size or kind, and mislead. Only the inputs whose window is narrower
    than the domain count, and the nearest sample is always taken.
    """
    is_narrowed = (scales.window != domain).any(1)
    from_centre = ((scales.to_unit(z) - 1 / 2).abs() * is_narrowed).amax(1)
    return from_centre <= from_centre.min().clamp(min=1.0)


def with_requested_logarithms_only(term: TermSpec, scales: InputScales) -> InputScales:
    """Return the scales without any logarithm that the user did not ask for."""
    requested = torch.tensor([scale == "log" for scale in term.input_scales])
    return replace(scales, small=scales.small * requested)


def _whole_inputs(term: TermSpec, z: Tensor) -> Tensor:
    """Return the mask (n_z,) of the inputs that are settings, judged by their values z (m, n_z)."""
    whole = []
    for i, (values, scale, name) in enumerate(zip(z.T, term.input_scales, term.input_labels, strict=True)):
        fractional = values[values != values.round()]
        if scale == "integer" and len(fractional):
            raise InputError(
                f'input_scales has "integer" for {name}, but inputs gives it the value {fractional[0].item()!r}. '
                "Round it in inputs."
            )
        if scale == "auto" and i not in term.chosen:  # an optimiser may move the inputs that it chooses to any value
            whole.append(not len(fractional) and len(values.unique()) <= _MOST_SETTINGS)
        else:
            whole.append(scale == "integer")
    return torch.tensor(whole)


def _first_small(ends: Tensor, scale: str, start: float) -> float:
    """Return one input's `small`, from the ends (2,) of its domain and the value at which it starts."""
    least, largest = sorted(ends.abs().tolist())
    keeps_sign = bool(ends.sign().prod() > 0)
    spans_decades = keeps_sign and largest > _WIDE_DOMAIN * least
    is_log = scale == "log" or (scale == "auto" and spans_decades)
    if not is_log:
        return 0.0
    if keeps_sign:
        return least / _JUST_UNDER
    starting_size = abs(start) if start else math.inf  # a start at zero says nothing about the sizes
    small = min(_UNKNOWN_DEPTH * largest, starting_size)
    return small if small else 1.0  # the domain is zero alone, so any size will do


def _small_along(term: TermSpec, z: Tensor, weights: Tensor, last: Tensor) -> Tensor:
    """Return each input's `small` (n_z,) for a trajectory, given the `last` ones."""
    small = last.clone()
    for i, scale in enumerate(term.input_scales):
        if scale == "log":
            small[i] = _small_of_input(z[:, i], weights, last[i].item(), least_range=0.0, floor=0.0)
        elif scale == "auto":
            floor = _floor_in_optimisation(term, i)
            margin = _ROUGH_MARGIN if term.rough_weights and not last[i] else 1.0
            small[i] = _small_of_input(z[:, i], weights, last[i].item(), least_range=margin * _WIDE_RANGE, floor=floor)
    return small


def _floor_in_optimisation(term: TermSpec, i: int) -> float:
    """Return the least `small` that an optimisation allows for input i.

    An optimum may be at rest in one round and pass through zero in the next, where a logarithm is almost a jump.
    """
    low, high = term.domain[i].tolist()
    if not term.optimised or low * high > 0:
        return 0.0
    across_zero = min(-low, high)
    return max(_OVERSHOOT * across_zero, _AT_REST * (high - low))


def _small_of_input(values: Tensor, weights: Tensor, last: float, *, least_range: float, floor: float) -> float:
    """Return one input's `small`. It is zero if its largest size is less than `least_range` times its low one."""
    sizes, order = values.abs().sort()
    least = sizes[0].item()
    largest = sizes[-1].item()
    if not largest:  # the input is zero all along the path, which gives no size to go by
        return 0.0 if least_range else last
    # Below the smallest size that is not zero there is nothing to resolve, however much weight zero itself has.
    sizes = sizes.clamp(min=sizes[sizes > 0][0])
    cumulative_share = weights[order].cumsum(0) / weights.sum()
    quantiles = torch.searchsorted(cumulative_share, cumulative_share.new_tensor([_NEGLIGIBLE_SHARE, _LOW_SHARE]))
    # If the weights are all zero, the shares are NaN, and the search may run past the end.
    negligible, low = sizes[quantiles.clamp(max=len(values) - 1)].tolist()

    # An overshoot through zero shows how little the small values mean.
    main_sign = values[order[-1]].sign()
    overshoot = (-values * main_sign).max().item()
    floor = max(floor, _DEEPEST * largest, _OVERSHOOT * overshoot)
    if largest < least_range * max(low, floor):
        return 0.0

    covers_whole_path = _AFFORDABLE_RANGE * least > negligible
    wanted = least / _WELL_UNDER if covers_whole_path else negligible / _JUST_UNDER
    small = min(max(wanted, floor), largest / _JUST_UNDER)
    last_still_suits = small / _KEPT_UNDER < last < _KEPT_OVER * small
    return last if last_still_suits else small


def _with_window_round(z: Tensor, term: TermSpec, scales: InputScales) -> InputScales:
    """Return the scales with a window that suits the inputs z (m, n_z): along each, the old one if it still does."""
    domain = term.domain
    path_ends = torch.stack(z.aminmax(dim=0))
    chosen = list(term.chosen)
    path_ends[:, chosen] = domain.T[:, chosen]  # the next optimum may be anywhere
    path_low, path_high = scales.forward(path_ends)
    domain_low, domain_high = scales.forward(domain.T)
    old_low, old_high = scales.forward(scales.window.T)

    width = _WINDOW_WIDTHS * (path_high - path_low)
    new_low = ((path_low + path_high - width) / 2).clamp(domain_low, domain_high - width)
    centred = scales.inverse(torch.stack([new_low, new_low + width])).clamp(*domain.T).T
    is_nearly_the_domain = _WINDOW_SLACK * width >= domain_high - domain_low
    is_constant = width <= _NARROWEST * domain_width(torch.stack([domain_low, domain_high], 1))
    takes_domain = is_nearly_the_domain | is_constant | scales.whole
    new_window = torch.where(takes_domain[:, None], domain, centred)

    room = _LEAST_ROOM * (path_high - path_low)
    has_room_below = old_low <= (path_low - room).clamp(min=domain_low)
    has_room_above = old_high >= (path_high + room).clamp(max=domain_high)
    is_narrow_enough = old_high - old_low <= _WINDOW_SLACK * width
    keeps_old = has_room_below & has_room_above & is_narrow_enough
    return replace(scales, window=torch.where(keeps_old[:, None], scales.window, new_window))


def _samples_cover_path(scales: InputScales, i: int, z: Tensor, sampled: Tensor) -> bool:
    """Return whether the samples (n, n_z) leave no wide gap in the scaled range of the path z along input i."""
    low, high = scales.forward(z)[:, i].aminmax()
    samples = scales.forward(sampled)[:, i].clamp(low, high)
    gaps = torch.cat([samples, low[None], high[None]]).sort().values.diff()
    return bool(gaps.max() <= _WIDEST_GAP * (high - low))


def _samples_favour(scales: InputScales, *, over: InputScales, term: TermSpec, samples: Samples) -> bool:
    """Return whether the samples that would be fitted on the scales `over` have clearly more evidence on `scales`."""
    targets = Targets(term, samples.subset(is_near_window(over, term.domain, samples.z)))
    return targets.best_log_evidence(scales) > targets.best_log_evidence(over) + _EVIDENCE_MARGIN
