"""Redraw the figures of Cangelosi and Heinkenschloss and its supplement, and log them to MLflow.

python -m experiments.paper_figures [FOLDER]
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
ESTIMATE = {"color": "C0", "label": "first-order estimate"}
ERROR = {"color": "C1", "linestyle": "--", "label": "true error"}
BOUND = {"color": "C2", "linestyle": ":", "linewidth": 2}


class Study:
    """One problem under its perturbed model."""

    def __init__(self, name: str, size: float) -> None:
        self.module, self.size = bundled(name), size
        self.analysis = asr.analyze(paper_problem(name), self.module.perturbed(size))
        self.t, self.true = self.analysis.t, true_path(name)(self.analysis.t)
        self.error, self.tangent = self.analysis.x - self.true, self.analysis.tangent(self.delta)
        self.worst = self.analysis.trajectory_bound()
        self.qoi_error = abs(self.analysis.qoi - (0 if name == "hodgkin_huxley" else TRUE_QOI[name]))

    def delta(self, z: torch.Tensor) -> torch.Tensor:
        return self.size * self.module.perturbation(z)


study = cache(Study)


def trajectories(name: str) -> Figure:
    s = study(name, SHOWN[name])
    figure, axes = _row(s.true.shape[1], f"{name}, size {s.size}")
    for i, (ax, state) in enumerate(zip(axes, s.analysis.problem.state_names, strict=True)):
        ax.plot(s.t, s.analysis.x[:, i], label="perturbed")
        ax.plot(s.t, s.true[:, i], "--", label="true")
        ax.set(xlabel="t", title=state)
    _legend(axes[0])
    return figure


def errors(name: str) -> Figure:
    s = study(name, SHOWN[name])
    figure, (left, right) = _row(2, f"{name}, size {s.size}")
    curves = [(s.tangent, ESTIMATE), (s.error, ERROR), (s.worst.dx, BOUND | {"label": "worst case of the LQ bound"})]
    for dx, style in curves:
        left.semilogy(s.t[1:], dx[1:].norm(dim=1), **style)
    if name in LIPSCHITZ:
        gronwall = s.analysis.gronwall(LIPSCHITZ[name], truth=s.module.g).clamp(max=1e10)
        left.semilogy(s.t[1:], gronwall[1:], color="C3", label=f"Gronwall, L = {LIPSCHITZ[name]:g}, capped at 1e10")
    left.set(xlabel="t", ylabel="‖δx(t)‖", ylim=(1e-5 * s.error.abs().max(), None))
    _legend(left)
    right.plot(s.t, s.analysis.log_norm(truth=s.module.g))
    right.set(xlabel="t", ylabel="logarithmic norm")
    return figure


def sizes(name: str) -> Figure:
    rows = []
    for size in SIZES:
        s = study(name, size)
        in_l2 = s.analysis.norm(s.tangent), s.analysis.norm(s.error), s.worst.upper
        rows.append([in_l2, (abs(s.analysis.qoi_derivative(s.delta)), s.qoi_error, s.analysis.qoi_bound)])
    figure, axes = _row(2, name)
    for ax, curves, label in zip(axes, np.moveaxis(rows, 0, 2), ("trajectory, L2 norm", "QoI"), strict=True):
        for curve, style in zip(curves, (ESTIMATE, ERROR, BOUND | {"label": "bound"}), strict=True):
            ax.loglog(SIZES, curve, **style)
        ax.set(xlabel="size of the perturbation", title=label)
    _legend(axes[0])
    return figure


def worst_case(name: str = "hodgkin_huxley", output: int = 4) -> Figure:
    s = study(name, SHOWN[name])
    figure, (left, right) = _row(2, f"{name}, size {s.size}")
    error = torch.vmap(s.delta)(s.analysis.z)[:, output]
    left.fill_between(s.t, error, -error, color="C1", alpha=0.2, label="±ε")
    left.plot(s.t, s.worst.delta[:, output], linewidth=1, label="worst case")
    left.plot(s.t, error, **BOUND, label="the model's error")
    left.set(xlabel="t", ylabel="δ of beta_m")
    for dx, style in ((s.worst.dx, BOUND | {"label": "worst case"}), (s.tangent, ESTIMATE), (s.error, ERROR)):
        right.plot(s.t, dx[:, 0], **style)
    right.set(xlabel="t", ylabel="δV")
    _legend(left, "left")
    _legend(right, "right")
    return figure


def mesh_table(name: str = "hodgkin_huxley") -> Iterator[str]:
    yield "| Intervals | Attained | Upper |\n| --- | --- | --- |"
    for panels in (256, 1024, 4096, 16384):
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
    paths = [folder / "mesh.md"]
    paths[0].write_text("\n".join(mesh_table()) + "\n")
    drawings = [(draw, name) for name in SHOWN for draw in (trajectories, errors, sizes)]
    for draw, name in [*drawings, (worst_case, "hodgkin_huxley")]:
        paths.append(folder / f"{name}_{draw.__name__}.png")
        draw(name).savefig(paths[-1], dpi=90)
        print(paths[-1], flush=True)
    run = TrackedRun("paper", "figures", {"sizes": SIZES})
    run.log_files(paths)
    run.end()


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "experiments/results/paper"))
