"""Stretches of the trajectory, ranked by their share of a bound."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from adaptsurr.basics.tensors import F64
from adaptsurr.sensitivity.solution import Solution


@dataclass(frozen=True)
class Region:
    """One stretch of time: its share of the bound, the range of each input, and the output most to blame."""

    share: float
    times: tuple[float, float]
    inputs: dict[str, tuple[float, float]]
    output: str


def rank_regions(solution: Solution, contributions: Tensor, count: int) -> list[Region]:
    """Cut the run into `count` equal times. `contributions` (n_s, N, 3, n_g) are the bound's terms, |w| ε dt."""
    surrogates, mesh = solution.system.surrogates, solution.mesh
    edges = torch.linspace(mesh.t[0].item(), mesh.t[-1].item(), count + 1, dtype=F64)
    window = torch.searchsorted(edges[1:-1], mesh.times.contiguous())
    edges = solution.system.form.clock(edges)
    total = contributions.sum().clamp(min=1e-300)
    inputs = [label for term in surrogates.terms for label in term.qualified_inputs]
    sizes = zip(surrogates.terms, surrogates.start, strict=True)
    outputs = [term.qualified(label) for term, g in sizes for label in term.output_labels(g.shape[1])]
    regions = []
    for i in window.unique().tolist():
        chosen = (window == i) & (mesh.weights > 0)
        if not chosen.any():
            continue
        by_output = torch.cat([part.sum((0, 1)) for part in surrogates.split_outputs(contributions[chosen])])
        ends = [torch.stack(z.flatten(0, 1).aminmax(dim=0), 1) for z in surrogates.split_inputs(solution.z[chosen])]
        regions.append(
            Region(
                share=(by_output.sum() / total).item(),
                times=(edges[i].item(), edges[i + 1].item()),
                inputs={
                    label: (low, high) for label, (low, high) in zip(inputs, torch.cat(ends).tolist(), strict=True)
                },
                output=outputs[int(by_output.argmax())],
            )
        )
    return sorted(regions, key=lambda region: -region.share)
