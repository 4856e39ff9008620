"""Draw the README's pictures in docs/images/, from runs of `glide` and `batch`.

python -m experiments.overview
"""

from matplotlib.figure import Figure

import adaptsurr as asr
from adaptsurr.problems import batch, glide
from testbed.reference import DATA, TRUE_QOI


def overview() -> None:
    """Draw where the queries fall, and how the bound and the true error shrink."""
    result = asr.refine(glide.problem(), glide.truth)
    figure = Figure(figsize=(9, 2.9), layout="constrained")
    left, right = figure.subplots(1, 2)
    speeds, altitudes = result.problem.domain[1:].tolist()
    left.plot(*result.analysis.z[:, 1:].T, label="trajectory")
    left.plot(*result.samples.z[:, 1:].T, "o", markersize=4, label="queries")
    left.set(xlabel="speed, km/s", ylabel="altitude, km", xlim=speeds, ylim=altitudes)
    queries = [each.n_queries for each in result.rounds]
    errors = [abs(each.qoi - TRUE_QOI["glide"]) for each in result.rounds]
    right.semilogy(queries, [each.bound for each in result.rounds], label="bound")
    right.semilogy(queries, errors, "o", markersize=4, label="true error")
    right.axhline(result.tolerance, color="black", linestyle="--", linewidth=1, label="tolerance")
    right.set(xlabel="queries of the true g", ylabel="error in the range, km")
    left.legend(frameon=False, loc="upper left")
    _save(figure, "overview")


def optimum() -> None:
    """Draw the best control, and how the bound and the gap shrink."""
    result = asr.optimize(batch.problem(), batch.truth, **batch.AIM)
    figure = Figure(figsize=(9, 2.9), layout="constrained")
    left, right = figure.subplots(1, 2)
    left.plot(result.variables["temperature"].times, result.variables["temperature"].values)
    left.set(xlabel="time", ylabel="temperature, K")
    queries = [each.n_queries for each in result.rounds]
    right.semilogy(queries, [each.bound.item() for each in result.rounds], label="bound")
    right.semilogy(queries, [each.gap for each in result.rounds], "o", markersize=4, label="gap")
    right.axhline(result.tolerance.item(), color="black", linestyle="--", linewidth=1, label="tolerance")
    right.set(xlabel="queries of the true g", ylabel="error in the best yield")
    _save(figure, "optimum")


def _save(figure: Figure, name: str) -> None:
    figure.axes[1].legend(frameon=False, loc="upper right")
    for ax in figure.axes:
        ax.spines[["top", "right"]].set_visible(False)
    figure.savefig(DATA.parent / f"docs/images/{name}.png", dpi=100)


if __name__ == "__main__":
    overview()
    optimum()
