"""Stretches of the trajectory, ranked by their share of a bound."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from adaptsurr._tensors import F64
from adaptsurr.integration.solution import Solution


@dataclass(frozen=True)
class Region:
    """One stretch of time: its share of the bound, the range of each input, and the output most to blame."""

    share: float
    times: tuple[float, float]
    inputs: dict[str, tuple[float, float]]
    output: str


def rank_regions(solution: Solution, contributions: Tensor, count: int) -> list[Region]:
    """Cut the run into `count` equal times. `contributions` (n_s, N, 3, n_g) are the bound's terms, |w| ε dt."""
    problem, mesh = solution.system.problem, solution.mesh
    edges = torch.linspace(mesh.t[0].item(), mesh.t[-1].item(), count + 1, dtype=F64)
    window = torch.searchsorted(edges[1:-1], mesh.times.contiguous())
    total = contributions.sum().clamp(min=1e-300)
    regions = []
    for i in window.unique().tolist():
        chosen = (window == i) & (mesh.weights > 0)
        if not chosen.any():
            continue
        by_output, z = contributions[chosen].sum(0), solution.z[chosen]
        ranges = zip(z.amin(0).tolist(), z.amax(0).tolist(), strict=True)
        regions.append(
            Region(
                share=(by_output.sum() / total).item(),
                times=(edges[i].item(), edges[i + 1].item()),
                inputs=dict(zip(problem._names.inputs, ranges, strict=True)),
                output=problem._output_labels(len(by_output))[int(by_output.argmax())],
            )
        )
    return sorted(regions, key=lambda region: -region.share)
