"""What the plots share."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from torch import Tensor

from adaptsurr.basics.tensors import F64, evenly_spaced
from adaptsurr.errors import InputError
from adaptsurr.sensitivity.solution import Solution
from adaptsurr.systems.result import Result

LINE, MARK, FAIL, FAINT = "#1f5fa8", "#d97b00", "#c01c28", "#9aa5b1"
PANELS = 12
MEMBERS = 30  # drawn from an ensemble


def solution_of(result: Result) -> Solution:
    if result.solution is None:
        raise InputError("The ODE has not been solved, so there is no trajectory to draw.")
    return result.solution


def grid(count: int, strips: bool = False) -> tuple[Figure, Sequence[Any]]:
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


def draw_banded(
    ax: Any, across: Tensor, centre: Tensor, width: Tensor | None, name: str, label: str, log: bool = False
) -> None:
    """A band is often too thin to see, so its half-width is drawn again in the strip below."""
    ax.plot(across, centre, color=LINE)
    ax.set_title(text(name))
    if width is not None:
        low, high = centre - width, centre + width
        if log:  # ε is the side away from zero, and the other is as far on the scale
            high = centre + centre.sign() * width
            low = centre * (centre / high)
            _logarithmic(ax, "y", low)
        ax.fill_between(across, low, high, color=LINE, alpha=0.25, linewidth=0)
        ax.tick_params(labelbottom=False)
        ax = ax.figure.axes[ax.figure.axes.index(ax) + 1]
        ax.fill_between(across, width / centre.abs() if log else width, color=LINE, alpha=0.25, linewidth=0)
        ax.set(ylabel="±, relative" if log else "±", ylim=(0, None))
    ax.set_xlabel(label)


def _logarithmic(ax: Any, which: str, values: Tensor) -> None:
    """For values of one sign."""
    if (values > 0).any():
        getattr(ax, f"set_{which}scale")("log")
    else:
        getattr(ax, f"set_{which}scale")("symlog", linthresh=values.abs().min().clamp(min=1e-300).item())


def with_legend(figure: Figure, ax: Any) -> Figure:
    handles, labels = ax.get_legend_handles_labels()
    entries = dict(zip(labels, handles, strict=True))
    figure.legend(entries.values(), entries, loc="outside upper center", ncols=min(len(entries), 6), frameon=False)
    return figure


def text(name: str) -> str:
    """Matplotlib would read what is between two dollar signs as a formula."""
    return name.replace("$", r"\$")


def draw_map(ax: Any, t: Tensor, values: Tensor, name: str, label: str, colours: str = "viridis") -> None:
    """values (n_t, m) over time and place."""
    if t[0] > t[-1]:
        t, values = t.flip(0), values.flip(0)
    times = torch.linspace(t[0], t[-1], 400, dtype=F64)
    image = np.array([np.interp(times, t, values[:, i]) for i in evenly_spaced(values.shape[1], 400)])
    extent = t[0].item(), t[-1].item(), -0.5, values.shape[1] - 0.5
    ax.figure.colorbar(ax.imshow(image, colours, aspect="auto", origin="lower", extent=extent, interpolation="nearest"))
    ax.set(title=text(name), xlabel="t", ylabel=label)
    ax.yaxis.set_major_locator(MaxNLocator(integer=True))


def mark_moments(figure: Figure, axes: Sequence[Any], solution: Solution, member: int) -> None:
    """Lines at the events and peaks, with a legend."""
    moments = [(name, times, ":") for name, times in solution.event_times()[member].items() if times]
    form = solution.system.form
    columns = zip(form.columns, form.clock(solution.read_at[member]).tolist(), strict=False)
    moments += [(f"peak of {column.name}", [time], "-.") for column, time in columns if column.kind == "peak"]
    for ax in axes:
        for i, (name, times, style) in enumerate(moments):
            for time in times[:200]:
                ax.axvline(time, color=f"C{i + 1}", linestyle=style, linewidth=1.1, label=f" {text(name)}")
    if moments:
        with_legend(figure, axes[0])
