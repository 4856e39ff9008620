"""The benchmark's records as Markdown tables and a plot."""

import math
from collections import defaultdict
from itertools import takewhile
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from experiments.benchmark.peers import PEERS, TARGET, CurvePoint
from experiments.measuring import Record

_CONVERGENCE_HEADER = [
    "Method",
    "Problem",
    "rtol",
    "Converged",
    "Queries",
    "Bound held",
    "Worst error/bound",
    "Bound/error",
    "s/round: fit, analyze, choose",
    "Slowest round / median",
    "Peak MiB",
]
_TRAIT_HEADER = ["Sort", "Trait", "Converged", "Rightly refused", "Queries", "Bound held"]
_WIDTH_CLASSES = {3: "under 3", 20: "3 to 20", np.inf: "20 to 100"}  # of the domain over the path, by upper end
_TRIED_AT_SPACED_SIZES = ("smt", "botorch")
_PLOT_COLUMNS = 4


def converged(records: list[Record]) -> list[Record]:
    return [record for record in records if record.get("status") == "converged"]


def held(records: list[Record]) -> int:
    """Return the number of runs whose true error is within their bound."""
    return sum(record["error"] <= record["bound"] for record in records)


def convergence_table(records: list[Record]) -> str:
    """Tabulate how our runs ended by themselves. Counts and times are medians."""
    ours = [record for record in records if record["method"] not in PEERS]
    groups = _grouped(ours, "method", "problem", "rtol")
    groups |= {(method, "all", "all"): group for (method,), group in _grouped(ours, "method").items()}
    return _markdown(_CONVERGENCE_HEADER, [[*map(str, key), *_convergence_cells(runs)] for key, runs in groups.items()])


def _convergence_cells(runs: list[Record]) -> list[str]:
    finished = converged(runs)
    ratios = np.array([run["error"] / run["bound"] for run in finished] or [np.nan])
    per_round = [[seconds / len(run["curve"]) for seconds in run["phases"].values()] for run in runs if run["curve"]]
    return [
        f"{len(finished)}/{len(runs)}",
        _median_queries(runs) + _median_queries_by_term(runs),
        f"{(ratios <= 1).sum()}/{len(finished)}",
        f"{ratios.max():.2g}",
        f"{1 / np.median(ratios):.0f}",
        ", ".join(f"{seconds:.2f}" for seconds in np.median(per_round or [[np.nan]], 0)),
        f"{max(run.get('slowest', 0) for run in runs):.0f}",
        f"{max(run['peak_mib'] for run in runs):.0f}",
    ]


def _median_queries(runs: list[Record]) -> str:
    return f"{np.median([run['queries'] for run in runs]):g}"


def _median_queries_by_term(runs: list[Record]) -> str:
    counts = [run["terms"] for run in runs if "terms" in run]
    names = runs[0].get("terms", ())
    return "".join(f", {name} {np.median([count[name] for count in counts]):g}" for name in names)


def trait_table(records: list[Record]) -> str:
    """Tabulate the runs on generated problems, by each of their traits."""
    groups = defaultdict(list)
    for record in records:
        for sort_and_trait in _trait_groups(record["traits"]):
            groups[sort_and_trait].append(record)
    rows = []
    for sort_and_trait, runs in sorted(groups.items()):
        finished = converged(runs)
        refused = sum(map(_is_rightly_refused, runs))
        cells = [f"{len(finished)}/{len(runs)}", str(refused), _median_queries(runs)]
        rows.append([*sort_and_trait, *cells, f"{held(finished)}/{len(finished)}"])
    return _markdown(_TRAIT_HEADER, rows)


def _trait_groups(traits: Record) -> list[tuple[str, str]]:
    """Return each (sort, trait) under which a problem is counted. Only the awkward ones have more than a kind."""
    if "width" not in traits:
        return [("kind", traits["kind"])]
    width_class = next(label for upper_end, label in _WIDTH_CLASSES.items() if traits["width"] < upper_end)
    return [
        *((sort, traits[sort]) for sort in ("kind", "output", "feature")),
        ("width", width_class),
        *(("input", scale) for scale in set(traits["inputs"])),
    ]


def _is_rightly_refused(run: Record) -> bool:
    return run["traits"].get("at_rest", False) and "model the contact" in run["message"]


def peer_table(records: list[Record]) -> str:
    """Tabulate the queries, and in brackets the seconds at one second a query, until the error is under TARGET."""
    groups = _grouped(records, "problem", "method")
    methods = _distinct(records, "method")
    rows = []
    for problem in _distinct(records, "problem"):
        lasting = np.median([_lasting_hit(run) for run in groups.get((problem, "gp"), [])])
        rows.append([problem, f"{lasting:g}", *(_cost_cell(groups.get((problem, method), [])) for method in methods)])
    return _markdown(["Problem", "gp, for good", *methods], rows)


def _cost_cell(runs: list[Record]) -> str:
    if not runs:
        return ""
    queries, seconds = np.transpose([_first_hit(run) for run in runs])
    if np.isfinite(np.median(queries)):
        return f"{np.median(queries):g} ({np.median(queries + seconds):.0f} s)"
    spent = [_curve(run)[-1].queries if run["curve"] else 0 for run in runs]
    return f"> {np.median(spent):g}"


def _lasting_hit(run: Record) -> float:
    """Return the queries from which the error stays under TARGET. A first hit may be an error that changes sign."""
    last_hits = list(takewhile(lambda point: point.error < TARGET, reversed(_curve(run))))
    return last_hits[-1].queries if last_hits else np.inf


def _first_hit(run: Record) -> tuple[float, float]:
    """Return the queries and computing seconds at the first point under TARGET. Every method is judged this way."""
    target = run["rtol"] if run["method"] in PEERS else TARGET
    miss = CurvePoint(queries=0, error=np.inf, seconds=0)
    for point in _curve(run):
        if point.error < target:
            if run["method"] in _TRIED_AT_SPACED_SIZES and np.isfinite(miss.error):
                return _interpolated_queries(miss, point), point.seconds
            return point.queries, point.seconds
        miss = point
    return np.inf, np.inf


def _interpolated_queries(miss: CurvePoint, hit: CurvePoint) -> float:
    """Return where the line from a miss to a hit, on logarithmic axes, crosses TARGET."""
    share = np.log(miss.error / TARGET) / np.log(miss.error / hit.error)
    return np.ceil(miss.queries * (hit.queries / miss.queries) ** share)


def plot_curves(records: list[Record], path: Path) -> None:
    """Draw each method's lowest error so far against its queries, with a panel for each problem."""
    by_problem = _grouped(records, "problem")
    methods = _distinct(records, "method")
    rows = math.ceil(len(by_problem) / _PLOT_COLUMNS)
    figure = Figure(figsize=(12, 2.8 * rows), layout="constrained")
    axes = figure.subplots(rows, _PLOT_COLUMNS, squeeze=False, sharey=True).flatten()
    for ax, ((problem,), runs) in zip(axes, by_problem.items(), strict=False):
        _plot_problem(ax, problem, runs, methods)
    for ax in axes[len(by_problem) :]:
        ax.set_axis_off()
    figure.supylabel("lowest true relative error so far (median)", fontsize="medium")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=len(methods))
    figure.savefig(path, dpi=90)


def _plot_problem(ax: Axes, problem: str, records: list[Record], methods: list[str]) -> None:
    for (method,), runs in _grouped(records, "method").items():
        curves = [_curve(run) for run in runs]
        counts = np.unique([point.queries for curve in curves for point in curve])
        lowest = [[_lowest_error(curve, queries) for queries in counts] for curve in curves]
        style = {"color": f"C{methods.index(method)}", "linewidth": 2.2 if method == "gp" else 1.1}
        ax.loglog(counts, np.median(lowest, 0), label=method, **style)
    ax.axhline(TARGET, color="grey", linestyle=":")
    ax.set(title=problem, xlabel="true evaluations", ylim=(1e-6, 1))
    ax.tick_params(which="minor", labelbottom=False)


def _lowest_error(curve: list[CurvePoint], queries: int) -> float:
    errors = [point.error for point in curve if point.queries <= queries and not math.isnan(point.error)]
    return min(errors, default=np.inf)


def _curve(run: Record) -> list[CurvePoint]:
    return [CurvePoint(*point) for point in run["curve"]]


def _distinct(records: list[Record], key: str) -> list[str]:
    return list(dict.fromkeys(record[key] for record in records))


def _grouped(records: list[Record], *keys: str) -> dict[tuple, list[Record]]:
    groups = defaultdict(list)
    for record in records:
        groups[tuple(record[key] for key in keys)].append(record)
    return dict(groups)


def _markdown(header: list[str], rows: list[list[str]]) -> str:
    rule = ["---"] * len(header)
    return "\n".join(f"| {' | '.join(row)} |" for row in [header, rule, *rows])
