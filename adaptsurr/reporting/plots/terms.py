"""The pictures of one term g: where it was sampled, its surrogate, and how well that knew its own error."""

from __future__ import annotations

import math
from itertools import combinations
from typing import Any

import torch
from matplotlib.figure import Figure
from torch import Tensor

from adaptsurr.basics.spacing import evenly_spaced
from adaptsurr.basics.tensors import F64
from adaptsurr.descriptions.terms import Terms
from adaptsurr.errors import InputError
from adaptsurr.refinement.summary import TermResult
from adaptsurr.reporting.ode_view import TrajectoryView, is_solved
from adaptsurr.reporting.plots.layout import (
    BLUE,
    MOST_CURVES,
    MOST_PANELS,
    ORANGE,
    RED,
    add_legend,
    band_panel_grid,
    draw_band,
    draw_log_band,
    escaped,
    panel_grid,
    use_whole_ticks,
)
from adaptsurr.systems.result import Result

# More than these would take longer to draw, and only fill the panel.
_MOST_SAMPLE_LINES = 200
_MOST_SAMPLE_DOTS = 1000
_MOST_CURVE_POINTS = 2000

_GRID_POINTS = 400  # at which a surrogate of one input is drawn, which is about a panel's width in pixels
_MOST_INPUTS_FOR_ALL_PAIRS = 4  # which gives six panels
_MOST_INPUTS_SHOWN_TWICE = 6  # which gives six panels too
_RATIO_LIMITS = (1e-4, 1e12)  # keep an error or an ε of zero on a logarithmic axis


def samples(result: Result, term: str | None = None) -> Figure:
    """Plot the samples and failures beside the trajectory, for pairs of inputs. The dashed box is the domain.

    A single input is plotted over time, with a line for each sample.

    Args:
        result: What `refine` or `optimize` returned.
        term: In a problem with terms, the name of the one to show.

    Raises:
        InputError: If there is no such term.
    """
    position = _position_of(term, result)
    term_result = result.term_results[position]
    n_z = term_result.term.n_z
    if is_solved(result):
        view = TrajectoryView(result)
        t = view.t
        paths = view.term_inputs(position).flatten(0, 1)  # one for each member and site
    else:
        t = torch.zeros(0)
        paths = torch.zeros(0, 0, n_z)
    paths = paths[evenly_spaced(len(paths), MOST_CURVES)]
    if n_z == 1:
        return _draw_input_over_time(term_result, t, paths)
    return _draw_input_pairs(term_result, paths)


def _draw_input_over_time(term_result: TermResult, t: Tensor, paths: Tensor) -> Figure:
    figure, (ax,) = panel_grid(1)

    def draw_levels(z: Tensor, **style: str) -> None:
        for value in z.flatten().tolist():
            ax.axhline(value, linewidth=0.9, zorder=1, **style)

    if len(paths):
        ax.plot(t, paths[..., 0].T, color=BLUE, linewidth=1, label="trajectory")
    sampled, _ = _thinned_samples(term_result, _MOST_SAMPLE_LINES)
    draw_levels(sampled, color=ORANGE, linestyle="-", label="sample")
    draw_levels(_failed_inputs(term_result), color=RED, linestyle=":", label="failure")
    draw_levels(term_result.term.domain, color="black", linestyle="--", label="domain")
    ax.set(xlabel="t", ylabel=escaped(term_result.term.input_labels[0]))
    _use_input_scale(ax, "y", term_result, 0)
    add_legend(figure, ax)
    return figure


def _draw_input_pairs(term_result: TermResult, paths: Tensor) -> Figure:
    labels = term_result.term.input_labels
    domain = term_result.term.domain.tolist()
    sampled, _ = _thinned_samples(term_result, _MOST_SAMPLE_DOTS)
    failed = _failed_inputs(term_result)
    path_width = 1 if len(paths) == 1 else 0.4

    pairs = _input_pairs(len(labels))
    figure, axes = panel_grid(len(pairs))
    for ax, (i, j) in zip(axes, pairs, strict=True):
        left, right = domain[i]
        bottom, top = domain[j]
        ax.plot([left, right, right, left, left], [bottom, bottom, top, top, bottom], "k--", lw=0.8, label="domain")
        for path in paths:
            ax.plot(path[:, i], path[:, j], color=BLUE, linewidth=path_width, label="trajectory")
        ax.plot(sampled[:, i], sampled[:, j], "o", color=ORANGE, markersize=4, label="sample")
        if len(failed):
            ax.plot(failed[:, i], failed[:, j], "x", color=RED, label="failure")
        ax.set(xlabel=escaped(labels[i]), ylabel=escaped(labels[j]))
        _use_input_scale(ax, "x", term_result, i)
        _use_input_scale(ax, "y", term_result, j)
    add_legend(figure, axes[0])
    return figure


def _input_pairs(n_z: int) -> list[tuple[int, int]]:
    """Return all pairs of a few inputs. Of more, return neighbours, as far as the panels go."""
    if n_z <= _MOST_INPUTS_FOR_ALL_PAIRS:
        return list(combinations(range(n_z), 2))
    stride = 1 if n_z <= _MOST_INPUTS_SHOWN_TWICE else 2  # shows each input twice, or once
    return [(i, (i + 1) % n_z) for i in range(0, n_z, stride)][:MOST_PANELS]


def outputs(result: Result, term: str | None = None) -> Figure:
    """Plot each output of the surrogate with its band of ±ε: against a single input, or else along the trajectory.

    Of more than twelve outputs, twelve are chosen.

    Args:
        result: What `refine` or `optimize` returned.
        term: In a problem with terms, the name of the one to show.

    Raises:
        InputError: If the ODE has not been solved, or there is no such term.
    """
    view = TrajectoryView(result)
    position = _position_of(term, result)
    term_result = result.term_results[position]
    model = term_result.model
    assert model is not None
    sampled_z, sampled_y = _thinned_samples(term_result, _MOST_SAMPLE_DOTS)
    paths = view.term_inputs(position)[view.member]  # one for each site

    has_one_input = term_result.term.n_z == 1
    if has_one_input:
        low, high = model.inputs.to_unit(torch.cat([*paths, sampled_z])).aminmax()
        unit_grid = torch.linspace(low, high, _GRID_POINTS, dtype=F64)[:, None]
        # For an integer input, many points of the grid give the same whole value.
        z = model.inputs.from_unit(unit_grid).unique(dim=0)
        abscissa = z[:, 0]
        xlabel = escaped(term_result.term.input_labels[0])
    else:
        middle_site = view.site_counts[position] // 2
        z = paths[middle_site]
        abscissa = view.t
        xlabel = f"t, at site {middle_site}" if view.has_sites[position] else "t"
    kept = evenly_spaced(len(z), _MOST_CURVE_POINTS)
    g = model.predict(z[kept]).detach()
    epsilon = model.error_bound(z[kept])

    n_g = sampled_y.shape[1]
    labels = term_result.term.output_labels(n_g)
    shown = evenly_spaced(n_g, MOST_PANELS).tolist()
    figure, panels = band_panel_grid(len(shown))
    for panel, output in zip(panels, shown, strict=True):
        panel.main.plot(abscissa[kept], g[:, output], color=BLUE)
        panel.main.set_title(escaped(labels[output]))
        draw = draw_log_band if term_result.output_scales[output] == "log" else draw_band
        draw(panel, abscissa[kept], g[:, output], epsilon[:, output], xlabel)
        if has_one_input:
            panel.main.plot(sampled_z[:, 0], sampled_y[:, output], "o", color=ORANGE, markersize=4)
            _use_input_scale(panel.main, "x", term_result, 0)
    return figure


def calibration(result: Result, term: str | None = None) -> Figure:
    """Plot each query's error over the ε that was claimed before it. Above one, ε was too small, and was then widened.

    Args:
        result: What `refine` or `optimize` returned.
        term: In a problem with terms, the name of the one to show.

    Raises:
        InputError: If no query has tested ε, or there is no such term.
    """
    checks = result.term_results[_position_of(term, result)].checks
    if not checks:
        raise InputError("No query has tested ε yet.")
    ratios = torch.stack([check.error / check.epsilon for check in checks]).clamp(*_RATIO_LIMITS)
    query_number = torch.arange(1, len(ratios) + 1)[:, None].expand_as(ratios)
    within = ratios <= 1
    beyond = ratios > 1

    figure, (ax,) = panel_grid(1)
    ax.semilogy(query_number[within], ratios[within], "o", color=BLUE, markersize=4, label="within ε")
    ax.semilogy(query_number[beyond], ratios[beyond], "^", color=RED, markersize=5, label="beyond ε")
    ax.axhline(1, color="black", linestyle="--", linewidth=1)
    ax.set(xlabel="query, of those with a forecast", ylabel="error / ε, for each output")
    use_whole_ticks(ax.xaxis)
    add_legend(figure, ax)
    return figure


def _position_of(name: str | None, result: Result) -> int:
    """Return the index of the term that the user names, or raise InputError."""
    return Terms(term_result.term for term_result in result.term_results).position(name)


def _failed_inputs(term_result: TermResult) -> Tensor:
    """Return the points (n, n_z) at which g failed."""
    points = [failure.z.tolist() for failure in term_result.failures]
    return torch.tensor(points, dtype=F64).reshape(-1, term_result.term.n_z)


def _thinned_samples(term_result: TermResult, most: int) -> tuple[Tensor, Tensor]:
    """Return z and y of at most `most` samples. Half are the newest, as the queries are, and half span the rest."""
    z, y = term_result.samples
    n_older = max(len(z) - most // 2, 0)
    rows = torch.cat([evenly_spaced(n_older, most // 2), torch.arange(n_older, len(z))])
    return z[rows], y[rows]


def _use_input_scale(ax: Any, axis: str, term_result: TermResult, index: int) -> None:
    """Give the axis "x" or "y" the scale on which the input `index` was fitted."""
    if term_result.model is None:
        return
    scale = term_result.input_scales[index]
    if scale == "log":
        linear_below = term_result.model.inputs.small[index].item()
        set_scale = ax.set_xscale if axis == "x" else ax.set_yscale
        set_scale("symlog", linthresh=10 ** math.floor(math.log10(linear_below)))
        ax.autoscale(axis=axis)
    elif scale == "integer":
        use_whole_ticks(ax.xaxis if axis == "x" else ax.yaxis)
