"""Redraw the figures of Cangelosi and Heinkenschloss and its supplement, and log them to MLflow.

    python -m experiments.paper_figures [FOLDER]

Each model is the true g plus a known perturbation of some size. True errors are against SciPy's solve with the true g.
"""

import sys
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure

import adaptsurr as asr
from adaptsurr.reporting.tracking import TrackedRun
from testbed.reference import TRUE_QOI, bundled, paper_problem, true_path

SHOWN = {"hypersonic": 0.01, "zermelo": 0.1, "hodgkin_huxley": 0.1}  # the size in the figures over time
LIPSCHITZ = {"hypersonic": 1.0, "zermelo": 4.0}  # for hypersonic the paper draws E/L
SIZES = [1e-4, 1e-3, 1e-2, 0.03, 0.1, 0.3, 1.0]
PANELS = (256, 1024, 4096, 16384)  # of the meshes on which the bracket is tabulated
GRONWALL_CAP = 1e10  # the bound grows exponentially, and would flatten every other curve
BETA_M = 4  # the index of that rate among the neuron's outputs

ESTIMATE = {"color": "C0", "label": "first-order estimate"}
ERROR = {"color": "C1", "linestyle": "--", "label": "true error"}
BOUND = {"color": "C2", "linestyle": ":", "linewidth": 2}


class Perturbed:
    """One problem under the model g + size δg, with its true error and what adaptsurr predicts of it."""

    def __init__(self, name: str, size: float) -> None:
        self.module = bundled(name)
        self.size = size
        self.analysis = asr.analyze(paper_problem(name), self.module.perturbed(size))
        self.t = self.analysis.t
        self.true = true_path(name)(self.t)
        self.error = self.analysis.x - self.true
        self.tangent = self.analysis.tangent(self.delta)
        self.worst = self.analysis.trajectory_bound()
        true_qoi = 0 if name == "hodgkin_huxley" else TRUE_QOI[name]  # there it is a distance from the true solution
        self.qoi_error = abs(self.analysis.qoi - true_qoi)

    def delta(self, z: torch.Tensor) -> torch.Tensor:
        """Return the model's error at z."""
        return self.size * self.module.perturbation(z)


perturbed = cache(Perturbed)


def trajectories(name: str) -> Figure:
    """Draw each state under the perturbed model and under the true g."""
    case = perturbed(name, SHOWN[name])
    figure, axes = _row(case.true.shape[1], f"{name}, size {case.size}")
    for i, (ax, state) in enumerate(zip(axes, case.analysis.problem.state_names, strict=True)):
        ax.plot(case.t, case.analysis.x[:, i], label="perturbed")
        ax.plot(case.t, case.true[:, i], "--", label="true")
        ax.set(xlabel="t", title=state)
    _legend(axes[0])
    return figure


def errors(name: str) -> Figure:
    """Draw the states' error over time with its estimate and bounds, and the logarithmic norm that Gronwall uses."""
    case = perturbed(name, SHOWN[name])
    figure, (left, right) = _row(2, f"{name}, size {case.size}")
    curves = [
        (case.tangent, ESTIMATE),
        (case.error, ERROR),
        (case.worst.dx, BOUND | {"label": "worst case of the LQ bound"}),
    ]
    for dx, style in curves:
        left.semilogy(case.t[1:], dx[1:].norm(dim=1), **style)
    if name in LIPSCHITZ:
        gronwall = case.analysis.gronwall(LIPSCHITZ[name], truth=case.module.g).clamp(max=GRONWALL_CAP)
        left.semilogy(case.t[1:], gronwall[1:], color="C3", label=f"Gronwall, L = {LIPSCHITZ[name]:g}, capped at 1e10")
    left.set(xlabel="t", ylabel="‖δx(t)‖", ylim=(1e-5 * case.error.abs().max(), None))
    _legend(left)
    right.plot(case.t, case.analysis.log_norm(truth=case.module.g))
    right.set(xlabel="t", ylabel="logarithmic norm")
    return figure


def sizes(name: str) -> Figure:
    """Draw the estimate, the true error and the bound against the perturbation's size."""
    of_trajectory = []
    of_qoi = []
    for size in SIZES:
        case = perturbed(name, size)
        analysis = case.analysis
        of_trajectory.append((analysis.norm(case.tangent), analysis.norm(case.error), case.worst.upper))
        of_qoi.append((abs(analysis.qoi_derivative(case.delta)), case.qoi_error, analysis.qoi_bound))
    figure, axes = _row(2, name)
    panels = {"trajectory, L2 norm": of_trajectory, "QoI": of_qoi}
    for ax, (title, rows) in zip(axes, panels.items(), strict=True):
        for curve, style in zip(np.transpose(rows), (ESTIMATE, ERROR, BOUND | {"label": "bound"}), strict=True):
            ax.loglog(SIZES, curve, **style)
        ax.set(xlabel="size of the perturbation", title=title)
    _legend(axes[0])
    return figure


def worst_case(name: str) -> Figure:
    """Draw the error of one rate that moves the neuron the most, and what it does to the voltage."""
    case = perturbed(name, SHOWN[name])
    figure, (left, right) = _row(2, f"{name}, size {case.size}")
    error = torch.vmap(case.delta)(case.analysis.z)[:, BETA_M]
    left.fill_between(case.t, error, -error, color="C1", alpha=0.2, label="±ε")
    left.plot(case.t, case.worst.delta[:, BETA_M], linewidth=1, label="worst case")
    left.plot(case.t, error, **BOUND, label="the model's error")
    left.set(xlabel="t", ylabel="δ of beta_m")
    for dx, style in ((case.worst.dx, BOUND | {"label": "worst case"}), (case.tangent, ESTIMATE), (case.error, ERROR)):
        right.plot(case.t, dx[:, 0], **style)
    right.set(xlabel="t", ylabel="δV")
    _legend(left, "left")
    _legend(right, "right")
    return figure


def mesh_table(name: str = "hodgkin_huxley") -> Iterator[str]:
    """Yield the lines of a table of the bracket on ever finer meshes."""
    yield "| Intervals | Attained | Upper |\n| --- | --- | --- |"
    for panels in PANELS:
        analysis = asr.analyze(paper_problem(name), bundled(name).perturbed(SHOWN[name]), panels=panels)
        bound = analysis.trajectory_bound()
        yield f"| {len(analysis.t) - 1} | {bound.attained:.4f} | {bound.upper:.4f} |"


def _row(count: int, title: str) -> tuple[Figure, Any]:
    figure = Figure(figsize=(10, 3.2), layout="constrained")
    figure.suptitle(title)
    return figure, figure.subplots(1, count)


def _legend(ax: Any, side: str = "center") -> None:
    ax.figure.legend(*ax.get_legend_handles_labels(), loc=f"outside lower {side}", ncols=4, frameon=False)


def main(folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    table_path = folder / "mesh.md"
    table_path.write_text("\n".join(mesh_table()) + "\n")
    paths = [table_path]
    drawings = [(draw, name) for name in SHOWN for draw in (trajectories, errors, sizes)]
    for draw, name in [*drawings, (worst_case, "hodgkin_huxley")]:
        path = folder / f"{name}_{draw.__name__}.png"
        draw(name).savefig(path, dpi=90)
        print(path, flush=True)
        paths.append(path)
    run = TrackedRun("paper", "figures", {"sizes": SIZES})
    run.log_files(paths)
    run.end()


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "experiments/results/paper"))
