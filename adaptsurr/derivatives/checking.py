"""Checking derivatives against finite differences.

Autograd can be wrong unnoticed. `.item()`, NumPy and `torch.tensor([...])` cut a derivative: they take a value out of
the graph without any error, so that its derivative counts as zero, and the bound would be silently wrong.

Each argument has n points along its first axis. Jacobians are (n, n_out, n_in).
"""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from adaptsurr.basics.tensors import F64
from adaptsurr.derivatives.differences import STEP, finite_peak, step_scale

Points = tuple[Tensor, ...]
Batched = Callable[..., Tensor]
"""A function of n points, with values (n, n_out)."""

# Two lengths to each side, relative to each entry's scale. Quotients that agree over all four span no kink.
_TRIAL_STEPS = (1e-3, -1e-3, 1e-4, -1e-4)
_MOST_SINGLE_ENTRIES = 64  # of an argument that is checked entry by entry. The cost grows with their square
_RANDOM_DIRECTIONS = 4  # along which a longer one is checked, so that a cut is unlikely to cancel in all
_CONCLUSIVE_SPREAD = 0.1  # of their mean. Quotients that differ by more say nothing about the derivative
_ALLOWED_SPREADS = 2  # by which a true derivative may lie from the quotients' mean, through curvature
_ALLOWED_ERROR = 1e-4  # of that mean, beyond the spread. A cut that small does no harm to a bound
_VALUE_ROUNDING = 1e-12  # of an output's peak, which allows for cancellation within the function
_QUOTIENT_ROUNDING = 1e-8  # the same in a quotient, over the shortest trial step

_LONG_STEP = 100 * STEP  # it sees through rounding to float32, which the usual step does not
_NEARBY_STEP = 2.7 * STEP  # no whole multiple of the usual step, so that the two round differently
_STEPS_AGREE = 1e-3  # of an entry's peak, within which two steps give the same derivative
_MOST_POINTS = 0.5  # a kink spoils only the few points beside it, and rounding to float32 nearly all

# For a Jacobian that a function supplies, which may itself be an approximation.
_SUPPLIED_ERROR = 1e-2  # of each entry
_SUPPLIED_FLOOR = 1e-6  # of its row and its value, below which an entry is lost in the differences' own error
_SUPPLIED_WRONG_POINTS = 0.1  # share of the points at which an entry may differ, as it does beside a kink


def is_cut(function: Batched, points: Points, value: Tensor, jacobians: dict[int, Tensor]) -> bool:
    """Say whether differences contradict any of the Jacobians, which are keyed by their arguments' places."""
    short_scales = {}
    for i, jacobian in jacobians.items():
        scale = step_scale(points[i])
        if scale.shape[1] <= _MOST_SINGLE_ENTRIES:
            short_scales[i] = scale
        elif _is_cut_along_random_directions(function, points, i, scale, jacobian):
            return True
    if not short_scales:
        return False
    shortest_step = min(map(abs, _TRIAL_STEPS)) * torch.cat(list(short_scales.values()), 1)
    claimed = torch.cat([jacobians[i] for i in short_scales], 2)
    quotients = _quotients_by_entry(function, points, value, short_scales)
    return _contradict(quotients, claimed, _rounding_of_quotients(value, shortest_step))


def is_cut_along(function: Batched, points: Points, i: int, direction: Tensor, claimed: Tensor) -> bool:
    """Say whether differences contradict the derivative (n, n_out) along a direction (n, n_in) of argument i."""
    value = function(*points).detach()
    quotients = []
    for step in _TRIAL_STEPS:
        moved = function(*points[:i], points[i] + step * direction, *points[i + 1 :]).detach()
        quotients.append((moved - value) / step)
    return _contradict(torch.stack(quotients), claimed, _QUOTIENT_ROUNDING * finite_peak(value))


def is_too_coarse(shifted: Callable[[Tensor], Tensor], argument: Tensor, value: Tensor, jacobian: Tensor) -> bool:
    """Say whether rounding in the function has spoilt this Jacobian, which came from differences.

    `shifted` gives the values (n, n_out, n_in) with each entry of the argument moved in turn by its step (n, n_in).
    """
    scale = step_scale(argument)

    def central_differences(relative_step: float) -> Tensor:
        step = relative_step * scale
        return (shifted(step) - shifted(-step)) / (2 * step[:, None])

    long = central_differences(_LONG_STEP)
    allowed = _STEPS_AGREE * finite_peak(long) + _rounding_of_quotients(value, STEP * scale)
    share_disputed = ((jacobian - long).abs() > allowed).double().mean(0)
    if not (share_disputed > _MOST_POINTS).any():
        return False
    # If a nearby step confirms the Jacobian, then curvature spoilt the long step. Two short steps that both round to
    # no change at all confirm nothing.
    agrees = (jacobian - central_differences(_NEARBY_STEP)).abs() <= allowed
    confirmed = agrees & ((jacobian != 0) | (long == 0))
    return bool((confirmed.double().mean(0) < _MOST_POINTS).any())


def is_supplied_wrongly(supplied: list[Tensor], differences: list[Tensor], arguments: Points, value: Tensor) -> bool:
    """Say whether the Jacobians that a function supplies for these arguments are not what differences give."""
    scales = torch.cat([step_scale(argument) for argument in arguments], 1)[:, None]
    claimed = torch.cat(supplied, 2) * scales
    found = torch.cat(differences, 2) * scales
    floor = _SUPPLIED_FLOOR * (found.abs().amax(2, keepdim=True) + value.abs()[..., None])
    is_wrong = (claimed - found).abs() > _SUPPLIED_ERROR * found.abs() + floor
    return bool((is_wrong.double().mean(0) > _SUPPLIED_WRONG_POINTS).any())


def _is_cut_along_random_directions(function: Batched, points: Points, i: int, scale: Tensor, jacobian: Tensor) -> bool:
    generator = torch.Generator().manual_seed(0)
    for _ in range(_RANDOM_DIRECTIONS):
        direction = scale * torch.randn(scale.shape[1], dtype=F64, generator=generator)
        claimed = (jacobian @ direction[..., None])[..., 0]
        if is_cut_along(function, points, i, direction, claimed):
            return True
    return False


def _quotients_by_entry(function: Batched, points: Points, value: Tensor, scales: dict[int, Tensor]) -> Tensor:
    """Return one-sided quotients by each entry of the arguments in `scales`: (trial steps, n, n_out, entries).

    They all come from one call of the function.
    """
    steps = torch.tensor(_TRIAL_STEPS, dtype=F64)[:, None, None] * torch.cat(list(scales.values()), 1)
    moves = torch.diag_embed(steps).split([scale.shape[1] for scale in scales.values()], -1)
    arguments = [point[None, :, None].expand(*steps.shape, *point.shape[1:]) for point in points]
    for i, move in zip(scales, moves, strict=True):
        arguments[i] = arguments[i] + move.reshape(arguments[i].shape)
    moved = function(*(argument.flatten(0, 2) for argument in arguments)).detach().unflatten(0, steps.shape)
    return (moved.mT - value[..., None]) / steps[:, :, None]


def _contradict(quotients: Tensor, claimed: Tensor, rounding: Tensor) -> bool:
    """Say whether quotients, stacked on the first axis, agree with each other and not with what is claimed."""
    mean = quotients.mean(0)
    spread = quotients.amax(0) - quotients.amin(0)
    conclusive = spread < _CONCLUSIVE_SPREAD * mean.abs()
    # A claim of NaN does not match. Where the quotients agree, it is the 0/0 in a branch that torch.where discards.
    matches = (claimed - mean).abs() <= _ALLOWED_SPREADS * spread + _ALLOWED_ERROR * mean.abs() + rounding
    return bool((conclusive & ~matches).any())


def _rounding_of_quotients(value: Tensor, step: Tensor) -> Tensor:
    """Return the error (n, n_out, n_in) that rounding the values (n, n_out) gives over these steps (n, n_in)."""
    return _VALUE_ROUNDING * finite_peak(value)[:, None] / step[:, None]
