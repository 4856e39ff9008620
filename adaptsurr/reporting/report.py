"""report.html: one file, with no script and nothing to fetch."""

from __future__ import annotations

import base64
import io
import os
import warnings
from collections.abc import Callable
from functools import partial
from importlib.resources import files
from pathlib import Path
from typing import Any

import torch

from adaptsurr import __version__
from adaptsurr.basics.tensors import F64, brief, format_point
from adaptsurr.descriptions.rounding import rounded
from adaptsurr.errors import InputError
from adaptsurr.optimisation.optimum import Optimum
from adaptsurr.refinement.stopping.verdict import Status
from adaptsurr.reporting.digest import (
    answer_lines,
    constraint_rows,
    furthest,
    furthest_member,
    ranked_regions,
    region_rows,
    scale_rows,
    term_rows,
    totals,
    variable_rows,
)
from adaptsurr.systems.result import Result

_NEXT = {
    Status.converged: "Use the answer. For a smaller bound, continue from the same store with a smaller rtol.",
    Status.budget: "Do not rely on the bound yet. Continue from the same store: no query is repeated.",
    Status.stalled: "More queries will not help. Accept the tolerance named above, or make g more accurate.",
    Status.blocked: "Do not rely on the bound. Mend what is named above: the domain, the simulator or a constraint. "
    "Then continue from the same store, with retry=true to try the failed points again.",
}
_MISSING = "Lengthen t_span, or ask for what does happen. Then continue from the same store."


def write_report(
    result: Result, path: str | os.PathLike[str], title: str = "adaptsurr", command: str | None = None
) -> None:
    """Write a run's report. `command` is shown as the way to continue it."""
    import jinja2

    from adaptsurr.reporting import plots

    source = files("adaptsurr.reporting").joinpath("report.html.j2").read_text(encoding="utf-8")
    template = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined).from_string(source)
    qoi, _, tolerance = furthest(result)
    whole = plots.convergence, plots.states, plots.density, plots.controls, plots.objective
    page = template.render(
        variables=variable_rows(result),
        constraints=constraint_rows(result),
        title=title,
        command=command,
        version=__version__,
        result=result,
        next_step=_MISSING if result.solution and result.solution.missed.any() else _NEXT[result.status],
        solved=result.analysis is not None,
        qoi=brief(qoi),
        lines=answer_lines(result),
        tolerance=brief(tolerance, 3),
        answers=_answer_rows(result),
        member=furthest_member(result) if result.analysis and result.form.is_ensemble else None,
        regions=region_rows(ranked_regions(result)[:5]),
        totals=totals(result),
        terms=term_rows(result),
        pictures={plot.__name__: _picture(plot, result) for plot in whole},
        parts=[
            {
                "of": f": {part.term.name}" if part.term.name else "",
                "failures": [["inputs", "reason"]]
                + [[format_point(part.term.input_labels, z), reason] for z, reason in part.failures],
                "scales": scale_rows(part),
                "covered": sum(bool((check.error <= check.epsilon).all()) for check in part.checks),
                "checks": len(part.checks),
                "pictures": {
                    plot.__name__: _picture(partial(plot, term=part.term.name), result)
                    for plot in (plots.samples, plots.outputs, plots.calibration)
                },
            }
            for part in result.term_results
        ],
    )
    Path(path).write_text(page, encoding="utf-8", errors="replace")


def _answer_rows(result: Result) -> list[list[str]]:
    """A header, then a row for each member and QoI. Empty if there is only one."""
    if not isinstance(result.qoi, torch.Tensor):
        return []
    n_s, labels = len(result.form.x0), [column.label for column in result.form.columns]
    widths = result.bound
    if isinstance(result, Optimum) and result.solution is not None:
        by_name = (getattr(answer, "printed_width", answer.bound) for answer in result.answers.values())
        widths = torch.cat([torch.as_tensor(width, dtype=F64).reshape(n_s, -1) for width in by_name], 1)
    columns = (torch.as_tensor(part, dtype=F64).reshape(n_s, -1) for part in (result.qoi, widths, result.tolerance))
    table = torch.stack(torch.broadcast_tensors(*columns), -1).tolist()
    rows = [
        [
            str(member),
            labels[q] if labels else str(q),
            brief(value) if result.trajectory_bound else rounded(value, bound),
            brief(tolerance, 3),
        ]
        for member, row in enumerate(table)
        for q, (value, bound, tolerance) in enumerate(row)
    ]
    return [["member", "answer", "value", "tolerance"], *rows]


def _picture(plot: Callable[[Result], Any], result: Result) -> dict[str, str]:
    """The figure as a PNG, or why this run has none."""
    try:
        figure = plot(result)
    except InputError as error:
        return {"missing": str(error)}
    buffer = io.BytesIO()
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # a name may have glyphs that the font lacks
        figure.savefig(buffer, format="png", dpi=120)
    return {"png": base64.b64encode(buffer.getvalue()).decode()}
