"""Stretches of the trajectory, ranked by their share of a bound. They show where a better model would help most."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from adaptsurr.basics.tensors import F64, TINY
from adaptsurr.sensitivity.solution import Solution


@dataclass(frozen=True)
class Region:
    """One stretch of time, and what it adds to a bound.

    Attributes:
        share: Its share of the bound, from 0 to 1.
        times: When it starts and ends. None for a `Program`, whose regions are of the inputs of g.
        inputs: The lowest and highest value of each input of g during it, by name.
        output: The output of g whose error adds most to the bound there.
    """

    share: float
    times: tuple[float, float] | None
    inputs: dict[str, tuple[float, float]]
    output: str


def rank_regions(solution: Solution, contributions: Tensor, count: int) -> list[Region]:
    """Cut the run into `count` equal stretches of time, and return them with the largest share first.

    `contributions` (n_s, N, 3, G) are the bound's summands |w| ε dt, at the 3 quadrature points of each of the
    mesh's N intervals. A stretch with no such point is left out.
    """
    mesh = solution.mesh
    edges = torch.linspace(mesh.t[0].item(), mesh.t[-1].item(), count + 1, dtype=F64)
    stretch_of_point = torch.searchsorted(edges[1:-1], mesh.times.contiguous())
    users_edges = solution.system.form.user_time(edges).tolist()
    total = contributions.sum().clamp(min=TINY)
    output_labels = _output_labels(solution)

    regions = []
    for stretch in stretch_of_point.unique().tolist():
        inside = (stretch_of_point == stretch) & (mesh.weights > 0)  # the weights are zero beyond a member's end
        if not inside.any():
            continue
        by_term = solution.system.surrogates.split_outputs(contributions[inside])
        by_output = torch.cat([of_term.sum((0, 1)) for of_term in by_term])
        region = Region(
            share=(by_output.sum() / total).item(),
            times=(users_edges[stretch], users_edges[stretch + 1]),
            inputs=_input_ranges(solution, inside),
            output=output_labels[int(by_output.argmax())],
        )
        regions.append(region)
    return sorted(regions, key=lambda region: -region.share)


def _output_labels(solution: Solution) -> list[str]:
    """Return the names of all terms' outputs, in one list."""
    surrogates = solution.system.surrogates
    labels = []
    for term, initial_g in zip(surrogates.terms, surrogates.start, strict=True):
        labels += [term.qualified(label) for label in term.output_labels(initial_g.shape[1])]
    return labels


def _input_ranges(solution: Solution, inside: Tensor) -> dict[str, tuple[float, float]]:
    """Return the range of each input of each term, over the quadrature points that `inside` marks and all sites."""
    surrogates = solution.system.surrogates
    ranges = {}
    for term, z in zip(surrogates.terms, surrogates.split_inputs(solution.z[inside]), strict=True):
        lows, highs = z.flatten(0, 1).aminmax(dim=0)
        for label, low, high in zip(term.qualified_inputs, lows.tolist(), highs.tolist(), strict=True):
            ranges[label] = (low, high)
    return ranges
