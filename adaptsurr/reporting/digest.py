"""What every view of a result leads with."""

from __future__ import annotations

import math

import torch

from adaptsurr.analysis.regions import Region
from adaptsurr.basics.tensors import F64, brief
from adaptsurr.descriptions.answers import Answer
from adaptsurr.descriptions.rounding import rounded
from adaptsurr.optimisation.optimum import Optimum, printed_width
from adaptsurr.refinement.summary import Round, TermResult
from adaptsurr.statement.control import Control
from adaptsurr.systems.result import Result


def furthest(figures: Round | Result) -> tuple[float, float, float]:
    """The QoI, bound and tolerance of the member and QoI that is furthest from its tolerance."""
    qoi, bound, tolerance = _flat(figures)
    worst = _worst(figures)
    # For goal="trajectory" a member has one bound and may have several QoIs.
    return qoi[worst * len(qoi) // len(bound)].item(), bound[worst].item(), tolerance[worst].item()


def headline(round_: Round) -> str:
    """That one, by name and rounded to its bound."""
    qoi, bound, _ = furthest(round_)
    label = round_.labels[_worst(round_) % len(round_.labels)] if round_.labels else "qoi"
    return f"‖δx‖ ≤ {bound:.3g}" if round_.labels == ("trajectory",) else f"{label} = {rounded(qoi, bound)}"


def optimum_line(round_: Round) -> str:
    """The objective, the gap and the worst violation. Then any other answer that is still beyond its tolerance."""
    qoi, bound, tolerance = _flat(round_)
    if len(qoi) < len(round_.labels) or not qoi.isfinite().any():
        return f"{round_.objective} = none"
    i, count = round_.labels.index(round_.objective), len(round_.labels)
    width = printed_width(bound[i::count].mean(), tolerance[i::count].mean(), round_.gap)
    objective = f"{round_.objective} = {rounded(qoi[i::count].mean().item(), width.item())}"
    gap = f"{round_.gap:.2g}" if round_.gap is not None and math.isfinite(round_.gap) else "unknown"
    parts = [f"{objective:<28}", f"tolerance {tolerance[i::count].mean():<9.3g}", f"gap {gap:<8}"]
    if round_.violation is not None:
        parts.append(f"violation {round_.violation:.2g}" + (f" in {round_.violated}" if round_.violated else ""))
    if (worst := _worst(round_)) % count != i and bound[worst] > tolerance[worst]:
        parts.append(f" ({headline(round_)}, tolerance {tolerance[worst]:.3g})")
    return " ".join(parts) + " "


def answer_lines(result: Result) -> list[str]:
    if result.trajectory_bound:
        return [f"‖δx‖ ≤ {brief(result.bound, 3)}"]
    answers = result.answers or {"qoi": Answer(result.qoi, result.bound)}
    return [f"{name} = {answer}" for name, answer in answers.items()]


def _flat(figures: Round | Result) -> list[torch.Tensor]:
    return [torch.as_tensor(value, dtype=F64).flatten() for value in (figures.qoi, figures.bound, figures.tolerance)]


def _worst(figures: Round | Result) -> int:
    _, bound, tolerance = _flat(figures)
    return int((bound / tolerance).nan_to_num(0).argmax())


def furthest_member(result: Result) -> int:
    """For a result that has an analysis."""
    excess = torch.as_tensor(result.bound, dtype=F64) / result.tolerance
    return int(excess.reshape(len(result.form.x0), -1).nan_to_num(0).amax(1).argmax())


def variable_rows(result: Result) -> list[list[str]]:
    """A header, then a row for each thing that an optimisation chose."""
    rows = [["variable", "value", "bounds"]]
    if not isinstance(result, Optimum):
        return rows
    for name, variable in (result.problem.variables or {}).items():
        value, (low, high) = variable.value, variable.bounds
        if isinstance(value, Control):
            least, most = (_chosen(end.item(), high - low) for end in value.values.aminmax())
            text = f"from {least} to {most} over time"
        else:
            text = _chosen(value, high - low)
        rows.append([name, text, f"{low:.12g} to {high:.12g}"])
    t0, tf = result.problem.t_span
    return [*rows, ["final time", _chosen(tf, abs(tf - t0)), ""]]


def _chosen(value: float, width: float) -> str:
    """To four digits of the range that it was chosen from. An optimum is flat, so it fixes no more."""
    decimals = 3 - math.floor(math.log10(width)) if width else 12
    return f"{round(value, decimals) + 0.0:.12g}"


def constraint_rows(result: Result) -> list[list[str]]:
    limits, active = (result.constraints, result.active) if isinstance(result, Optimum) else ({}, ())
    rows = [
        [name, f"{low:g} to {high:g}", str(result.answers[name]), "yes" if name in active else "no"]
        for name, (low, high) in limits.items()
    ]
    return [["constraint", "limits", "value", "active"], *rows]


def totals(result: Result) -> tuple[int, int]:
    """The samples and failures of all terms."""
    return sum(len(part.samples) for part in result.term_results), sum(
        len(part.failures) for part in result.term_results
    )


def scale_rows(part: TermResult) -> list[list[str]]:
    """A header, then the scale of each input and output."""
    outputs = part.term.output_labels(len(part.output_scales)) if part.model else ()
    sides = ("input", part.term.input_labels, part.input_scales), ("output", outputs, part.output_scales)
    rows = [[side, *pair] for side, names, scales in sides for pair in zip(names, scales, strict=False)]
    return [["", "name", "scale"], *rows]


def term_rows(result: Result) -> list[list[str]]:
    """A header, then a row for each term."""
    rows = [
        [
            name,
            f"{part.share:.0%}".replace("nan%", ""),
            str(part.n_queries),
            str(len(part.samples)),
            f"{part.term.cost:g}",
        ]
        for name, part in result.terms.items()
    ]
    return [["term", "share of the bound", "queries", "samples", "cost of one"], *rows]


def ranked_regions(result: Result) -> list[Region]:
    """By their share of the bound that the run was after."""
    if result.trajectory_bound:
        return result.trajectory_bound.regions
    return result.analysis.regions() if result.analysis else []


def region_rows(regions: list[Region]) -> list[list[str]]:
    """A header, then a row for each region."""

    def span(ends: tuple[float, float]) -> str:
        return f"{ends[0]:.4g} to {ends[1]:.4g}"

    rows = [[f"{r.share:.0%}", span(r.times), *map(span, r.inputs.values()), r.output] for r in regions]
    return [["share", "time", *regions[0].inputs, "output"], *rows] if regions else []
