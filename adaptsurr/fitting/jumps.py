"""The jumps of g that a trajectory crosses: where to query them, and how to name them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from adaptsurr.descriptions.terms import TermSpec
from adaptsurr.fitting.calibration import CalibratedModel
from adaptsurr.fitting.pieces import PiecewiseModel

_SLOPE_SHARE = 0.3  # of the change across a bracket, which the two sides' own slopes may explain
_NARROW = 0.06  # share of the samples' extent. In a wider bracket, an ordinary smooth front could hide


class Jump(NamedTuple):
    """g jumps, or changes too steeply to tell, between two samples (n_z,). `size` (n_g,) is zero for smooth outputs."""

    before: Tensor
    after: Tensor
    size: Tensor


class Brackets(NamedTuple):
    """The stretches of a trajectory on which g may be on either side of a jump, the one that matters most first."""

    middles: Tensor  # (k, n_z)
    shares: Tensor  # of the bound: (k,)


def brackets(z: Tensor, weights: Tensor, epsilon: Tensor, model: CalibratedModel) -> Brackets:
    """For points (m, n_z) in the order of time, with their |w| dt and ε (m, n_g)."""
    jump = model.bracket(z)
    if not jump.any():
        return Brackets(z[:0], z.new_zeros(0))
    terms = (weights * model.outputs.width(model.predict(z).detach(), jump)).sum(-1)
    inside, total = jump.any(-1), terms.cumsum(0)
    edges = torch.nn.functional.pad(inside.int(), (1, 1)).diff()
    first, last = (edges > 0).nonzero()[:, 0], (edges < 0).nonzero()[:, 0] - 1
    before = total[first] - terms[first]
    middles = torch.searchsorted(total, (before + total[last]) / 2).clamp(first, last)
    shares, order = ((total[last] - before) / (weights * epsilon).sum().clamp(min=1e-300)).sort(descending=True)
    return Brackets(z[middles[order]], shares)


def crossed(paths: Tensor, model: CalibratedModel) -> tuple[Jump, ...]:
    """The jumps on the paths (n_s, m, n_z).

    Two pieces may also meet in a corner, or on a steep but smooth flank, which neither fits well. Only a narrow bracket
    whose change is nearly all a step is told from those.
    """
    pieces, found = model.model, dict[frozenset[int], Jump]()
    if not isinstance(pieces, PiecewiseModel):
        return ()
    scaled = model.inputs.forward(paths)
    for member, i in (pieces.piece(scaled).diff() != 0).nonzero().tolist():
        pair = pieces.nearest(scaled[member, i : i + 2])
        ends = pieces.z[pair]
        before, after = (pieces.models[k].predict(ends).detach() for k in pieces.labels[pair].tolist())
        rise = torch.as_tensor(after - before)
        z = model.inputs.inverse(ends)
        steady = rise.sum(0).abs() > 3 * rise.diff(dim=0)[0].abs() + 10 * model.raw_step(z).sum(0)
        across = torch.as_tensor(after[1] - before[0])
        sudden = (rise.mean(0) - across).abs() < _SLOPE_SHARE * across.abs()
        narrow = _along_path(model.inputs.to_unit(z), model.inputs.to_unit(paths[member]), i) < _NARROW * model.extent
        if (outputs := (steady & sudden & narrow & (rise[0].abs() > 1e-3 * model.spread)).nonzero()[:, 0]).numel():
            size = model.outputs.inverse(torch.as_tensor(after)) - model.outputs.inverse(torch.as_tensor(before))
            found.setdefault(
                frozenset(pair.tolist()),
                Jump(z[0], z[1], torch.zeros_like(size[0]).index_copy(0, outputs, size.mean(0)[outputs])),
            )
    return tuple(found.values())


def _along_path(ends: Tensor, path: Tensor, i: int) -> Tensor:
    """How far apart two points (2, n_z) are in the direction of the path's step i. A change of setting has no width."""
    step = path[i + 1] - path[i]
    return ((ends[1] - ends[0]) @ step).abs() / step.norm() - step.norm()


def describe(jumps: Sequence[Jump], term: TermSpec, most: int = 3) -> str:
    inputs, outputs = term.qualified_inputs, [term.qualified(name) for name in term.output_labels(len(jumps[0].size))]
    sentences = []
    for before, after, size in jumps[:most]:
        steps = " and ".join(
            f"{name} jumps by {step:.4g}" for name, step in zip(outputs, size.tolist(), strict=True) if step
        )
        ends = zip(inputs, before.tolist(), after.tolist(), strict=True)
        places = ", ".join(f"{name} = {a:.7g}" + (f" to {b:.7g}" if a != b else "") for name, a, b in ends)
        sentences.append(f"{steps} within {places}.")
    return " ".join(sentences + [f"There are {len(jumps) - most} more jumps."] * (len(jumps) > most))
