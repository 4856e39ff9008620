"""The benchmark's records as tables and a plot."""

from collections import defaultdict
from itertools import takewhile
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from experiments.runs import PEERS

Record = dict[str, Any]
TARGET = 1e-4


def own_stop_table(records: list[Record]) -> str:
    """How our runs ended by themselves. Counts and times are medians."""
    ours = [record for record in records if record["method"] not in PEERS]
    groups = _group(ours, "method", "problem", "rtol")
    groups |= {(method, "all", "all"): group for (method,), group in _group(ours, "method").items()}
    header = ["Method", "Problem", "rtol", "Converged", "Queries", "Bound held", "Worst error/bound", "Bound/error"]
    rows = [[*header, "s/round: fit, analyze, choose", "Slowest round / median", "Peak MiB"]]
    for key, group in groups.items():
        converged = [record for record in group if record["status"] == "converged"]
        ratios = np.array([record["error"] / record["bound"] for record in converged] or [np.nan])
        timed = [[t / len(r["curve"]) for t in r["phases"].values()] for r in group if r["curve"]] or [[np.nan]]
        rows.append(
            [
                *map(str, key),
                f"{len(converged)}/{len(group)}",
                f"{np.median([record['queries'] for record in group]):g}" + _by_term(group),
                f"{(ratios <= 1).sum()}/{len(converged)}",
                f"{ratios.max():.2g}",
                f"{1 / np.median(ratios):.0f}",
                ", ".join(f"{seconds:.2f}" for seconds in np.median(timed, 0)),
                f"{max(record.get('slowest', 0) for record in group):.0f}",
                f"{max(record['peak_mib'] for record in group):.0f}",
            ]
        )
    return _markdown(rows)


def _by_term(group: list[Record]) -> str:
    names = group[0].get("terms", ())
    return "".join(f", {name} {np.median([run['terms'][name] for run in group if 'terms' in run]):g}" for name in names)


def trait_table(records: list[Record]) -> str:
    """The generated problems, by each of their traits."""
    groups = defaultdict(list)
    for record in records:
        traits = record["traits"]
        if "width" not in traits:
            groups["kind", traits["kind"]].append(record)
            continue
        width = "under 3" if traits["width"] < 3 else "3 to 20" if traits["width"] < 20 else "20 to 100"
        for key in [*((sort, traits[sort]) for sort in ("kind", "output", "feature")), ("width", width)]:
            groups[key].append(record)
        for scale in set(traits["inputs"]):
            groups["input", scale].append(record)
    rows = [["Sort", "Trait", "Converged", "Rightly refused", "Queries", "Bound held"]]
    for key, group in sorted(groups.items()):
        converged = [record for record in group if record["status"] == "converged"]
        held = sum(record["error"] <= record["bound"] for record in converged)
        queries = np.median([record["queries"] for record in group])
        refused = sum(r["traits"].get("at_rest", False) and "model the contact" in r["message"] for r in group)
        rows.append([*key, f"{len(converged)}/{len(group)}", str(refused), f"{queries:g}", f"{held}/{len(converged)}"])
    return _markdown(rows)


def peer_table(records: list[Record]) -> str:
    """The queries, and in brackets the seconds at one second a query, until the true error is under TARGET."""
    groups = _group(records, "problem", "method")
    problems, methods = (list(dict.fromkeys(key[i] for key in groups)) for i in (0, 1))
    rows = [["Problem", "gp, for good", *methods]]
    for problem in problems:
        lasting = np.median([lasting_hit(record) for record in groups.get((problem, "gp"), [])])
        rows.append([problem, f"{lasting:g}", *(_cost(groups.get((problem, method), [])) for method in methods)])
    return _markdown(rows)


def lasting_hit(record: Record) -> float:
    """The queries from which the error stays under TARGET. A first hit may be an error that changes sign."""
    below = list(takewhile(lambda point: point[1] < TARGET, reversed(record["curve"])))
    return below[-1][0] if below else np.inf


def first_hit(record: Record) -> tuple[float, float]:
    """The queries and computing seconds at the first point under TARGET. Every method is judged this way.

    A surrogate peer is tried at spaced sizes only, so its count is interpolated, in logarithms, from its last miss.
    """
    missed, miss = 0, np.inf
    for queries, error, seconds in record["curve"]:
        if error < (record["rtol"] if record["method"] in PEERS else TARGET):
            if record["method"] in ("smt", "botorch") and np.isfinite(miss):
                queries = np.ceil(missed * (queries / missed) ** (np.log(miss / TARGET) / np.log(miss / error)))
            return queries, seconds
        missed, miss = queries, error
    return np.inf, np.inf


def plot_curves(records: list[Record], path: Path) -> None:
    by_problem = _group(records, "problem")
    methods = list(dict.fromkeys(record["method"] for record in records))
    rows = -(-len(by_problem) // 4)
    figure = Figure(figsize=(12, 2.8 * rows), layout="constrained")
    axes = figure.subplots(rows, 4, squeeze=False, sharey=True).flatten()
    for ax, ((problem,), group) in zip(axes, by_problem.items(), strict=False):
        for (method,), runs in _group(group, "method").items():
            queries = np.unique([point[0] for run in runs for point in run["curve"]])
            best = [
                [min([e for n, e, _ in run["curve"] if n <= q and e == e] or [np.inf]) for q in queries] for run in runs
            ]
            style = {"color": f"C{methods.index(method)}", "linewidth": 2.2 if method == "gp" else 1.1}
            ax.loglog(queries, np.median(best, 0), label=method, **style)
        ax.axhline(TARGET, color="grey", linestyle=":")
        ax.set(title=problem, xlabel="true evaluations", ylim=(1e-6, 1))
        ax.tick_params(which="minor", labelbottom=False)
    for ax in axes[len(by_problem) :]:
        ax.set_axis_off()
    figure.supylabel("lowest true relative error so far (median)", fontsize="medium")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=len(methods))
    figure.savefig(path, dpi=90)


def _cost(runs: list[Record]) -> str:
    if not runs:
        return ""
    hits = np.array([first_hit(run) for run in runs])
    queries, seconds = np.median(hits[:, 0]), np.median(hits.sum(1))
    if np.isfinite(queries):
        return f"{queries:g} ({seconds:.0f} s)"
    return f"> {np.median([run['curve'][-1][0] if run['curve'] else 0 for run in runs]):g}"


def _group(records: list[Record], *keys: str) -> dict[tuple, list[Record]]:
    groups = defaultdict(list)
    for record in records:
        groups[tuple(record[key] for key in keys)].append(record)
    return dict(groups)


def _markdown(rows: list[list[str]]) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in [rows[0], ["---"] * len(rows[0]), *rows[1:]])
