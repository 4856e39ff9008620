"""The pictures of one g. With terms, `term` names it."""

from __future__ import annotations

import math
from itertools import combinations
from typing import Any

import torch
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from torch import Tensor

from adaptsurr.basics.tensors import F64, evenly_spaced
from adaptsurr.errors import InputError
from adaptsurr.refinement.summary import TermResult
from adaptsurr.reporting.digest import furthest_member
from adaptsurr.reporting.drawing import (
    FAIL,
    LINE,
    MARK,
    MEMBERS,
    PANELS,
    draw_banded,
    grid,
    solution_of,
    text,
    with_legend,
)
from adaptsurr.systems.result import Result


def samples(result: Result, term: str | None = None) -> Figure:
    """The samples and failures beside the trajectory, for pairs of inputs. The dashed box is the domain."""
    part, t, paths = _part(result, term)
    names, domain, paths = part.term.input_labels, part.term.domain.tolist(), paths.flatten(0, 1)
    failed = torch.tensor([failure.z.tolist() for failure in part.failures], dtype=F64).reshape(-1, len(names))
    paths = paths[evenly_spaced(len(paths), MEMBERS)]
    sampled = _some_samples(part, 200 if len(names) == 1 else 1000)[0]
    if len(names) == 1:
        figure, (ax,) = grid(1)
        if len(paths):
            ax.plot(t, paths[..., 0].T, color=LINE, linewidth=1, label="trajectory")
        lines = (sampled, MARK, "-", "sample"), (failed, FAIL, ":", "failure")
        for z, colour, style, label in (*lines, (part.term.domain, "black", "--", "domain")):
            for value in z.flatten().tolist():
                ax.axhline(value, color=colour, linestyle=style, linewidth=0.9, label=label, zorder=1)
        ax.set(xlabel="t", ylabel=text(names[0]))
        _scale_axis(ax, "y", part, 0)
        return with_legend(figure, ax)
    pairs = list(combinations(range(len(names)), 2)) if len(names) < 5 else _neighbours(len(names))
    figure, axes = grid(len(pairs))
    for ax, (i, j) in zip(axes, pairs, strict=True):
        (left, right), (bottom, top) = domain[i], domain[j]
        ax.plot([left, right, right, left, left], [bottom, bottom, top, top, bottom], "k--", lw=0.8, label="domain")
        for path in paths:
            ax.plot(path[:, i], path[:, j], color=LINE, linewidth=1 if len(paths) == 1 else 0.4, label="trajectory")
        ax.plot(sampled[:, i], sampled[:, j], "o", color=MARK, markersize=4, label="sample")
        if len(failed):
            ax.plot(failed[:, i], failed[:, j], "x", color=FAIL, label="failure")
        ax.set(xlabel=text(names[i]), ylabel=text(names[j]))
        _scale_axis(ax, "x", part, i)
        _scale_axis(ax, "y", part, j)
    return with_legend(figure, axes[0])


def _some_samples(part: TermResult, most: int) -> tuple[torch.Tensor, torch.Tensor]:
    """Of a large table, the newest half of `most` rows, which has the queries, and others from all through it."""
    z, y = part.samples
    older = max(len(z) - most // 2, 0)
    rows = torch.cat([evenly_spaced(older, most // 2), torch.arange(older, len(z))])
    return z[rows], y[rows]


def outputs(result: Result, term: str | None = None) -> Figure:
    """Each output with its ε band: against the input if there is one, and else along the trajectory."""
    solution_of(result)
    part, across, paths = _part(result, term)
    assert part.model is not None
    spec = result.form.terms[result.form.terms.position(term)]
    (z, y), paths, site = _some_samples(part, 1000), paths[furthest_member(result)], spec.sites // 2
    path, label = paths[site], f"t, at site {site}" if spec.has_sites else "t"
    if z.shape[1] == 1:
        scales = part.model.inputs
        low, high = scales.to_unit(torch.cat([*paths, z])).aminmax()
        path = scales.from_unit(torch.linspace(low, high, 400, dtype=F64)[:, None]).unique(dim=0)
        across, label = path[:, 0], text(part.term.input_labels[0])
    shown = evenly_spaced(len(path), 2000)
    g, epsilon = part.model.predict(path[shown]).detach(), part.model.error_bound(path[shown])
    names, chosen = part.term.output_labels(y.shape[1]), evenly_spaced(y.shape[1], PANELS).tolist()
    figure, axes = grid(len(chosen), strips=True)
    for ax, i in zip(axes, chosen, strict=True):
        draw_banded(ax, across[shown], g[:, i], epsilon[:, i], names[i], label, part.output_scales[i] == "log")
        if z.shape[1] == 1:
            ax.plot(z[:, 0], y[:, i], "o", color=MARK, markersize=4)
            _scale_axis(ax, "x", part, 0)
    return figure


def calibration(result: Result, term: str | None = None) -> Figure:
    """Each query's error over the ε that was claimed before it. Above one, ε was too small, and was then widened."""
    part = result.term_results[result.form.terms.position(term)]
    if not part.checks:
        raise InputError("No query has tested ε yet.")
    ratios = torch.stack([check.error / check.epsilon for check in part.checks]).clamp(1e-4, 1e12)
    number = torch.arange(1, len(ratios) + 1)[:, None].expand_as(ratios)
    figure, (ax,) = grid(1)
    ax.semilogy(number[ratios <= 1], ratios[ratios <= 1], "o", color=LINE, markersize=4, label="within ε")
    ax.semilogy(number[ratios > 1], ratios[ratios > 1], "^", color=FAIL, markersize=5, label="beyond ε")
    ax.axhline(1, color="black", linestyle="--", linewidth=1)
    ax.set(xlabel="query, of those with a forecast", ylabel="error / ε, for each output")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    return with_legend(figure, ax)


def _neighbours(n: int) -> list[tuple[int, int]]:
    """Pairs that show every input once or twice."""
    return [(i, (i + 1) % n) for i in range(0, n, 1 if n <= 6 else 2)][:PANELS]


def _scale_axis(ax: Any, which: str, part: TermResult, i: int) -> None:
    """Give the axis "x" or "y" the scale of input i."""
    if part.model and part.input_scales[i] == "log":
        small = part.model.inputs.small[i].item()
        getattr(ax, f"set_{which}scale")("symlog", linthresh=10 ** math.floor(math.log10(small)))
        ax.autoscale(axis=which)
    elif part.model and part.input_scales[i] == "integer":
        getattr(ax, f"{which}axis").set_major_locator(MaxNLocator(integer=True))


def _part(result: Result, term: str | None) -> tuple[TermResult, Tensor, Tensor]:
    """The term, the nodes, and its inputs there: (n_s, sites, n_t, n_z). They are empty if the ODE was not solved."""
    k, solution = result.form.terms.position(term), result.solution
    if solution is None:
        return result.term_results[k], torch.zeros(0), torch.zeros(0, 0, 0, result.term_results[k].term.n_z)
    z = solution.system.surrogates.split_inputs(solution.system.inputs(solution.mesh.node_times, solution.x))[k]
    return result.term_results[k], result.form.clock(solution.mesh.t), z.transpose(1, 2)
