"""The report's pictures. Each function takes a Result and returns a Matplotlib figure, without pyplot."""

from __future__ import annotations

import math

import numpy as np
import torch
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from torch import Tensor

from adaptsurr.basics.tensors import evenly_spaced
from adaptsurr.bounds.envelope import envelope
from adaptsurr.errors import InputError
from adaptsurr.reporting.digest import furthest, furthest_member, ranked_regions
from adaptsurr.reporting.drawing import (
    FAINT,
    LINE,
    MARK,
    MEMBERS,
    PANELS,
    draw_banded,
    draw_map,
    grid,
    mark_moments,
    solution_of,
    with_legend,
)
from adaptsurr.reporting.optimum_plots import controls, objective
from adaptsurr.reporting.term_plots import calibration, outputs, samples
from adaptsurr.systems.result import Result

__all__ = ["calibration", "controls", "convergence", "density", "objective", "outputs", "samples", "states"]

_ENVELOPE_WORK = 5e9  # about ten seconds


def convergence(result: Result) -> Figure:
    """The bound and the tolerance against the number of samples."""
    rounds = [(r.n_samples, *furthest(r)) for r in result.rounds if math.isfinite(furthest(r)[1])]
    if not rounds:
        raise InputError("No round has a bound yet.")
    n, qoi, bound, tolerance = np.array(rounds).T
    figure, (ax,) = grid(1)
    ax.plot(n, bound, "o-", color=LINE, markersize=4, label="bound")
    ax.plot(n, tolerance, "--", color="black", linewidth=1, label="tolerance")
    if result.trajectory_bound is None and np.size(result.qoi) == 1 and len(n) > 1:
        ax.plot(n[:-1], abs(qoi[:-1] - qoi[-1]), ".", color=MARK, label="distance from the final answer")
    if (bound > 0).any():
        ax.set_yscale("log", nonpositive="mask")
    ax.set_xlabel("successful queries")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.legend(frameon=False)
    return figure


def states(result: Result) -> Figure:
    """Each state with its envelope. Many states in cells are drawn as maps."""
    solution, member, names = solution_of(result), furthest_member(result), result.form.state_labels
    t, x = result.form.clock(solution.mesh.t), solution.x
    if len(names) > PANELS and (result.form.large or any(term.sites > 1 for term in result.form.terms)):
        fields = _fields(x[member], [term.sites for term in result.form.terms])
        figure, axes = grid(len(fields))
        for ax, field in zip(axes, fields, strict=True):
            draw_map(ax, t, x[member][:, field], f"{names[field[0]]} to {names[field[-1]]}", "cell")
        mark_moments(figure, axes, solution, member)
        return figure
    work = x.numel() * x.shape[1] * solution.system.n_g * (1.5 + len(names) / 15)
    width = envelope(solution, math.inf)[member] if work < _ENVELOPE_WORK else None
    chosen = evenly_spaced(len(names), PANELS).tolist()
    figure, axes = grid(len(chosen), strips=width is not None)
    for ax, i in zip(axes, chosen, strict=True):
        ax.plot(t, x[evenly_spaced(len(x), MEMBERS), :, i].T, color=FAINT, linewidth=0.5)
        draw_banded(ax, t, x[member, :, i], None if width is None else width[:, i], names[i], "t")
    mark_moments(figure, axes, solution, member)
    if width is None:
        figure.suptitle("The envelope is left out, as it is slow on this mesh. Analysis.envelope() gives it.")
    return figure


def density(result: Result) -> Figure:
    """The rate at which the bound grows, by term, with the three regions that have most of it. Sites get a map."""
    solution, terms = solution_of(result), result.form.terms
    t = result.form.clock(solution.mesh.t)
    rates = [rate.sum(-1) for rate in solution.system.surrogates.split_outputs(_rates(result))]
    mapped = [k for k, term in enumerate(terms) if term.sites > 1]
    figure, (ax, *maps) = grid(1 + len(mapped))
    colours = [LINE, *(f"C{k}" for k in range(2, len(terms) + 1))]
    ax.stackplot(t, *(rate.sum(-1) for rate in rates), labels=[str(term.name) for term in terms], colors=colours)
    for rank, region in enumerate(ranked_regions(result)[:3], 1):
        ax.axvspan(*region.times, color=MARK, alpha=0.3 / rank, linewidth=0, zorder=0)
        label = f"#{rank}\n{region.share:.0%}"
        ax.text(sum(region.times) / 2, 1.01, label, ha="center", va="bottom", transform=ax.get_xaxis_transform())
    ax.set(xlabel="t", ylabel="bound per unit of time", ylim=(0, None))
    for other, k in zip(maps, mapped, strict=True):
        capped = rates[k].clamp(max=float(np.quantile(rates[k], 0.98)))  # a spike at one cell would hide the rest
        draw_map(other, t, capped, terms[k].name or "", "site", "Blues")
    return with_legend(figure, ax) if result.terms else figure


def _rates(result: Result) -> Tensor:
    """|w| ε at the nodes (n_t, G). Members and QoIs have their own units, so each counts equally."""
    solution = solution_of(result)
    t, system = solution.mesh.t, solution.system
    epsilon = system.surrogates.error_bound(system.inputs(solution.mesh.node_times, solution.x))
    if result.trajectory_bound:
        shares = epsilon / epsilon.sum(-1, keepdim=True).clamp(min=1e-300)
        rates = (result.trajectory_bound.density.reshape(system.n_s, -1, 1) * shares)[:, :, None]
    else:
        rates = solution.node_weights().abs() * epsilon[:, :, None]
    if rates.shape[0] * rates.shape[2] > 1:
        rates = rates / torch.trapezoid(rates.sum(-1, keepdim=True), t, dim=1)[:, None].clamp(min=1e-300)
    return rates.mean((0, 2))


def _fields(x: Tensor, sites: list[int]) -> list[Tensor]:
    """The states of each quantity, cell by cell. They may lie in blocks or take turns: the smoother reading wins."""
    n = x.shape[1]
    counts = [n // cells for each in sites for cells in (each, each - 1, each + 1) if 1 < cells <= n and not n % cells]
    count = next((count for count in counts if count <= PANELS), 1)
    layouts = torch.arange(n).reshape(count, -1), torch.arange(n).reshape(-1, count).T
    return list(min(layouts, key=lambda layout: x[:, layout].diff().abs().sum().item()))
