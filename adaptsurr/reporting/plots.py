"""The report's pictures. Each function takes a Result and returns a Matplotlib figure, without pyplot."""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import combinations
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from torch import Tensor

from adaptsurr._tensors import F64, evenly_spaced
from adaptsurr.analysis.analysis import Analysis
from adaptsurr.errors import InputError
from adaptsurr.refinement.result import Result
from adaptsurr.reporting.digest import furthest, furthest_member, ranked_regions

__all__ = ["calibration", "convergence", "density", "outputs", "samples", "states"]

_LINE, _MARK, _FAIL, _FAINT = "#1f5fa8", "#d97b00", "#c01c28", "#9aa5b1"
_PANELS = 12
_MEMBERS = 30  # drawn from an ensemble
_ENVELOPE_WORK = 5e9  # about ten seconds


def convergence(result: Result) -> Figure:
    """The bound and the tolerance against the number of samples."""
    rounds = [(r.n_samples, *furthest(r)) for r in result.rounds if math.isfinite(furthest(r)[1])]
    if not rounds:
        raise InputError("No round has a bound yet.")
    n, qoi, bound, tolerance = np.array(rounds).T
    figure, (ax,) = _grid(1)
    ax.plot(n, bound, "o-", color=_LINE, markersize=4, label="bound")
    ax.plot(n, tolerance, "--", color="black", linewidth=1, label="tolerance")
    if result.trajectory_bound is None and np.size(result.qoi) == 1 and len(n) > 1:
        ax.plot(n[:-1], abs(qoi[:-1] - qoi[-1]), ".", color=_MARK, label="distance from the final answer")
    if (bound > 0).any():
        ax.set_yscale("log", nonpositive="mask")
    ax.set_xlabel("successful queries")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.legend(frameon=False)
    return figure


def states(result: Result) -> Figure:
    """Each state with its envelope."""
    analysis, member = _analysis(result), furthest_member(result)
    x, names = _members(analysis, analysis.x), result.form.state_labels
    work = x.numel() * x.shape[1] * result.samples.y.shape[1] * (1.5 + len(names) / 15)
    envelope = _members(analysis, analysis.envelope())[member] if work < _ENVELOPE_WORK else None
    chosen = evenly_spaced(len(names), _PANELS).tolist()
    figure, axes = _grid(len(chosen), strips=envelope is not None)
    for ax, i in zip(axes, chosen, strict=True):
        ax.plot(analysis.t, x[evenly_spaced(len(x), _MEMBERS), :, i].T, color=_FAINT, linewidth=0.5)
        _draw_banded(ax, analysis.t, x[member, :, i], None if envelope is None else envelope[:, i], names[i], "t")
    if envelope is None:
        figure.suptitle("The envelope is left out, as it is slow on this mesh. Analysis.envelope() gives it.")
    return figure


def density(result: Result) -> Figure:
    """The rate at which the bound grows over time, with the three regions that have most of it."""
    analysis = _analysis(result)
    rate = _members(analysis, (result.trajectory_bound or analysis).density)
    rate = rate.reshape(*rate.shape[:2], -1)
    if rate.shape[0] * rate.shape[2] > 1:  # members and QoIs have their own units, so each counts equally
        rate = rate / torch.trapezoid(rate, analysis.t, dim=1)[:, None].clamp(min=1e-300)
    figure, (ax,) = _grid(1)
    ax.fill_between(analysis.t, rate.mean((0, 2)), color=_LINE, linewidth=0.5)
    for rank, region in enumerate(ranked_regions(result)[:3], 1):
        ax.axvspan(*region.times, color=_MARK, alpha=0.3 / rank, linewidth=0, zorder=0)
        label = f"#{rank}\n{region.share:.0%}"
        ax.text(sum(region.times) / 2, 1.01, label, ha="center", va="bottom", transform=ax.get_xaxis_transform())
    ax.set(xlabel="t", ylabel="bound per unit of time", ylim=(0, None))
    return figure


def samples(result: Result) -> Figure:
    """The samples and failures beside the trajectory, for pairs of inputs. The dashed box is the domain."""
    names, domain, analysis = result.form.terms[0].input_labels, result.problem.domain.tolist(), result.analysis
    failed = torch.tensor([failure.z.tolist() for failure in result.failures], dtype=F64).reshape(-1, len(names))
    paths = _members(analysis, analysis.z) if analysis else torch.zeros(0, 0, len(names))
    paths = paths[evenly_spaced(len(paths), _MEMBERS)]
    sampled = _some_samples(result, 200 if len(names) == 1 else 1000)[0]
    if len(names) == 1:
        figure, (ax,) = _grid(1)
        if analysis:
            ax.plot(analysis.t, paths[..., 0].T, color=_LINE, linewidth=1, label="trajectory")
        lines = (sampled, _MARK, "-", "sample"), (failed, _FAIL, ":", "failure")
        for z, colour, style, label in (*lines, (result.problem.domain, "black", "--", "domain")):
            for value in z.flatten().tolist():
                ax.axhline(value, color=colour, linestyle=style, linewidth=0.9, label=label, zorder=1)
        ax.set(xlabel="t", ylabel=_text(names[0]))
        _scale_axis(ax, "y", result, 0)
        return _with_legend(figure, ax)
    pairs = list(combinations(range(len(names)), 2)) if len(names) < 5 else _neighbours(len(names))
    figure, axes = _grid(len(pairs))
    for ax, (i, j) in zip(axes, pairs, strict=True):
        (left, right), (bottom, top) = domain[i], domain[j]
        ax.plot([left, right, right, left, left], [bottom, bottom, top, top, bottom], "k--", lw=0.8, label="domain")
        for path in paths:
            ax.plot(path[:, i], path[:, j], color=_LINE, linewidth=1 if len(paths) == 1 else 0.4, label="trajectory")
        ax.plot(sampled[:, i], sampled[:, j], "o", color=_MARK, markersize=4, label="sample")
        if len(failed):
            ax.plot(failed[:, i], failed[:, j], "x", color=_FAIL, label="failure")
        ax.set(xlabel=_text(names[i]), ylabel=_text(names[j]))
        _scale_axis(ax, "x", result, i)
        _scale_axis(ax, "y", result, j)
    return _with_legend(figure, axes[0])


def _some_samples(result: Result, most: int) -> tuple[torch.Tensor, torch.Tensor]:
    """Of a large table, the newest half of `most` rows, which has the queries, and others from all through it."""
    z, y = result.samples
    older = max(len(z) - most // 2, 0)
    rows = torch.cat([evenly_spaced(older, most // 2), torch.arange(older, len(z))])
    return z[rows], y[rows]


def outputs(result: Result) -> Figure:
    """Each output with its ε band: against the input if there is one, and else along the trajectory."""
    analysis, (z, y) = _analysis(result), _some_samples(result, 1000)
    path, across, label = _members(analysis, analysis.z)[furthest_member(result)], analysis.t, "t"
    if z.shape[1] == 1 and result.model:
        scales = result.model.inputs
        low, high = scales.to_unit(torch.cat([path, z])).aminmax()
        path = scales.from_unit(torch.linspace(low, high, 400, dtype=F64)[:, None]).unique(dim=0)
        across, label = path[:, 0], _text(result.form.terms[0].input_labels[0])
    shown = evenly_spaced(len(path), 2000)
    g, epsilon = analysis.model.predict(path[shown]).detach(), analysis.model.error_bound(path[shown])
    names, chosen = result.form.terms[0].output_labels(y.shape[1]), evenly_spaced(y.shape[1], _PANELS).tolist()
    figure, axes = _grid(len(chosen), strips=True)
    for ax, i in zip(axes, chosen, strict=True):
        _draw_banded(ax, across[shown], g[:, i], epsilon[:, i], names[i], label, result.output_scales[i] == "log")
        if z.shape[1] == 1:
            ax.plot(z[:, 0], y[:, i], "o", color=_MARK, markersize=4)
            _scale_axis(ax, "x", result, 0)
    return figure


def calibration(result: Result) -> Figure:
    """Each query's error over the ε that was claimed before it. Above one, ε was too small, and was then widened."""
    if not result.checks:
        raise InputError("No query has tested ε yet.")
    ratios = torch.stack([check.error / check.epsilon for check in result.checks]).clamp(1e-4, 1e12)
    number = torch.arange(1, len(ratios) + 1)[:, None].expand_as(ratios)
    figure, (ax,) = _grid(1)
    ax.semilogy(number[ratios <= 1], ratios[ratios <= 1], "o", color=_LINE, markersize=4, label="within ε")
    ax.semilogy(number[ratios > 1], ratios[ratios > 1], "^", color=_FAIL, markersize=5, label="beyond ε")
    ax.axhline(1, color="black", linestyle="--", linewidth=1)
    ax.set(xlabel="query, of those with a forecast", ylabel="error / ε, for each output")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    return _with_legend(figure, ax)


def _analysis(result: Result) -> Analysis:
    if result.analysis is None:
        raise InputError("The ODE has not been solved, so there is no trajectory to draw.")
    return result.analysis


def _members(analysis: Analysis, values: Tensor) -> Tensor:
    return values if analysis.problem.x0.dim() == 2 else values[None]


def _neighbours(n: int) -> list[tuple[int, int]]:
    """Pairs that show every input once or twice."""
    return [(i, (i + 1) % n) for i in range(0, n, 1 if n <= 6 else 2)][:_PANELS]


def _grid(count: int, strips: bool = False) -> tuple[Figure, Sequence[Any]]:
    """With `strips`, each panel has a low one beneath it that shares its x axis."""
    columns = 2 if count == 4 else min(count, 3)
    rows = -(-count // columns)
    figure = Figure(figsize=(9.6, 3.6 if count == 1 else 3 * rows), layout="constrained")
    heights = [3, 1] if strips else [1]
    cells = figure.add_gridspec(rows * len(heights), columns, height_ratios=heights * rows)
    axes = []
    for row, column in (divmod(i, columns) for i in range(count)):
        axes.append(figure.add_subplot(cells[row * len(heights), column]))
        if strips:
            figure.add_subplot(cells[2 * row + 1, column], sharex=axes[-1])
    for ax in figure.axes:
        ax.spines[["top", "right"]].set_visible(False)
    return figure, axes


def _draw_banded(
    ax: Any, across: Tensor, centre: Tensor, width: Tensor | None, name: str, label: str, log: bool = False
) -> None:
    """A band is often too thin to see, so its half-width is drawn again in the strip below."""
    ax.plot(across, centre, color=_LINE)
    ax.set_title(_text(name))
    if width is not None:
        low, high = centre - width, centre + width
        if log:  # ε is the side away from zero, and the other is as far on the scale
            high = centre + centre.sign() * width
            low = centre * (centre / high)
            _logarithmic(ax, "y", low)
        ax.fill_between(across, low, high, color=_LINE, alpha=0.25, linewidth=0)
        ax.tick_params(labelbottom=False)
        ax = ax.figure.axes[ax.figure.axes.index(ax) + 1]
        ax.fill_between(across, width / centre.abs() if log else width, color=_LINE, alpha=0.25, linewidth=0)
        ax.set(ylabel="±, relative" if log else "±", ylim=(0, None))
    ax.set_xlabel(label)


def _scale_axis(ax: Any, which: str, result: Result, i: int) -> None:
    """Give the axis "x" or "y" the scale of input i."""
    if result.model and result.input_scales[i] == "log":
        small = result.model.inputs.small[i].item()
        getattr(ax, f"set_{which}scale")("symlog", linthresh=10 ** math.floor(math.log10(small)))
        ax.autoscale(axis=which)
    elif result.model and result.input_scales[i] == "integer":
        getattr(ax, f"{which}axis").set_major_locator(MaxNLocator(integer=True))


def _logarithmic(ax: Any, which: str, values: Tensor) -> None:
    """For values of one sign."""
    if (values > 0).any():
        getattr(ax, f"set_{which}scale")("log")
    else:
        getattr(ax, f"set_{which}scale")("symlog", linthresh=values.abs().min().clamp(min=1e-300).item())


def _with_legend(figure: Figure, ax: Any) -> Figure:
    handles, labels = ax.get_legend_handles_labels()
    entries = dict(zip(labels, handles, strict=True))
    figure.legend(entries.values(), entries, loc="outside upper center", ncols=len(entries), frameon=False)
    return figure


def _text(name: str) -> str:
    """Matplotlib would read what is between two dollar signs as a formula."""
    return name.replace("$", r"\$")
