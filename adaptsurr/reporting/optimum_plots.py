"""The pictures of an optimisation."""

from __future__ import annotations

import numpy as np
import torch
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from adaptsurr.basics.tensors import F64
from adaptsurr.errors import InputError
from adaptsurr.optimisation.optimum import Optimum
from adaptsurr.reporting.drawing import LINE, MARK, grid, text
from adaptsurr.statement.control import Control
from adaptsurr.systems.result import Result


def controls(result: Result) -> Figure:
    """Each control over time, between its bounds."""
    variables = (result.problem.variables or {}).items()
    tables = [(name, v.value, v.bounds) for name, v in variables if isinstance(v.value, Control)]
    if not tables:
        raise InputError("The problem has no control that changes over time.")
    figure, axes = grid(len(tables))
    for ax, (name, control, bounds) in zip(axes, tables, strict=True):
        style = "default" if control.kind == "linear" else "steps-post"
        ax.plot(control.times, control.values, ".-", color=LINE, markersize=4, drawstyle=style)
        ax.hlines(bounds, *result.problem.t_span, color="black", linestyle="--", linewidth=0.8)
        ax.set(title=text(name), xlabel="t")
    return figure


def objective(result: Result) -> Figure:
    """The objective of each round's optimum, and beside it the bound, the gap and the tolerance."""
    rounds = [round_ for round_ in result.rounds if isinstance(round_.qoi, torch.Tensor)]
    if not isinstance(result, Optimum) or not rounds:
        raise InputError("No round has an optimum yet.")
    names = [column.name for column in result.form.columns]
    value, bound, tolerance = (
        torch.stack(
            [getattr(r, field).reshape(-1, len(names))[:, names.index(result.objective)].mean() for r in rounds]
        )
        for field in ("qoi", "bound", "tolerance")
    )
    n, gap = np.array([r.n_samples for r in rounds]), torch.tensor([r.gap for r in rounds], dtype=F64)
    figure, (left, right) = grid(2)
    left.plot(n, value, "o-", color=LINE, markersize=4)
    left.set(title=text(result.objective), ylim=left.get_ylim())
    left.fill_between(n, value - bound, value + bound, color=LINE, alpha=0.2, linewidth=0)
    right.semilogy(n, bound, "o-", color=LINE, markersize=4, label="bound")
    right.semilogy(n, gap, "s", color=MARK, markersize=4, label="gap")
    right.semilogy(n, tolerance, "--", color="black", linewidth=1, label="tolerance")
    right.legend(frameon=False)
    for ax in (left, right):
        ax.set_xlabel("successful queries")
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    return figure
