"""Draw the README's picture, docs/images/overview.png, from a run of `glide`."""

from matplotlib.figure import Figure

import adaptsurr as asr
from adaptsurr.problems import glide
from experiments.reference import DATA, TRUE_QOI

if __name__ == "__main__":
    result = asr.refine(glide.problem(), glide.truth)
    figure = Figure(figsize=(9, 2.9), layout="constrained")
    left, right = figure.subplots(1, 2)
    speeds, altitudes = result.problem.domain[1:].tolist()
    left.plot(*result.analysis.z[:, 1:].T, label="trajectory")
    left.plot(*result.samples.z[:, 1:].T, "o", markersize=4, label="queries")
    left.set(xlabel="speed, km/s", ylabel="altitude, km", xlim=speeds, ylim=altitudes)
    n = [r.n_queries for r in result.rounds]
    right.semilogy(n, [r.bound for r in result.rounds], label="bound")
    right.semilogy(n, [abs(r.qoi - TRUE_QOI["glide"]) for r in result.rounds], "o", markersize=4, label="true error")
    right.axhline(result.tolerance, color="black", linestyle="--", linewidth=1, label="tolerance")
    right.set(xlabel="queries of the true g", ylabel="error in the range, km")
    for ax, place in ((left, "upper left"), (right, "upper right")):
        ax.legend(frameon=False, loc=place)
        ax.spines[["top", "right"]].set_visible(False)
    figure.savefig(DATA.parent / "docs/images/overview.png", dpi=100)
