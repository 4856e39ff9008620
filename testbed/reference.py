"""Answers that do not come from adaptsurr: the tables in data/, and direct solves with SciPy."""

import csv
import dataclasses
import itertools
from collections.abc import Callable
from functools import cache
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy.integrate import solve_ivp
from scipy.interpolate import CubicSpline

import adaptsurr as asr

DATA = Path(__file__).resolve().parents[1] / "data"
CLOSED_FORM = ("zermelo", "hypersonic", "hodgkin_huxley", "glide")


def table(name: str) -> list[dict[str, str]]:
    with (DATA / name).open() as file:
        return list(csv.DictReader(file))


TRUE_QOI = {row["problem"]: float(row["qoi"]) for row in table("true_values.csv")}


def bundled(name: str) -> Any:
    return import_module(f"adaptsurr.problems.{name}")


def true_g(problem: asr.Problem, truth: Any, t: torch.Tensor, x: torch.Tensor) -> Any:
    """As `dynamics` takes it."""

    def at_sites(function: Callable, z: torch.Tensor) -> torch.Tensor:
        rows = [np.ravel(function(point)) for point in np.atleast_2d(z.numpy())]
        return torch.tensor(np.array(rows, dtype=float)).reshape(*z.shape[:-1], -1)

    if problem.terms:
        return {name: at_sites(truth[name], term.inputs(t, x)) for name, term in problem.terms.items()}
    return at_sites(truth, problem.inputs(t, x))


def direct_solve(
    problem: asr.Problem,
    truth: Callable,
    x0: Any = None,
    method: str = "DOP853",
    rtol: float = 1e-11,
    dense: bool = True,
    most_calls: float = np.inf,
) -> tuple[np.ndarray, Any]:
    """Solve with the true g in the right-hand side. Returns the QoIs and SciPy's solution, whose last rows are ∫ l."""
    x0 = np.asarray(problem.x0 if x0 is None else x0)
    n_x, qoi = len(x0), problem.qoi
    running = qoi.running if qoi else None

    calls = itertools.count()

    def rates(t: float, y: np.ndarray) -> np.ndarray:
        if next(calls) > most_calls:
            raise RuntimeError("the solve does not end")
        time, x = torch.tensor(t, dtype=torch.float64), torch.tensor(y[:n_x])
        g = true_g(problem, truth, time, x)
        parts = [problem.dynamics(time, x, g), *([running(time, x, g)] if running else [])]
        return np.concatenate([np.reshape(np.asarray(part), -1) for part in parts])

    def event(t: float, y: np.ndarray) -> float:
        return float(problem.event(torch.tensor(t, dtype=torch.float64), torch.tensor(y[:n_x])))

    event.terminal = True
    y0 = np.pad(x0, (0, len(rates(problem.t_span[0], x0)) - n_x))
    atol = 1e-2 * rtol * np.where(y0 == 0, 1.0, np.abs(y0))
    solution = solve_ivp(
        rates, problem.t_span, y0, method, rtol=rtol, atol=atol, dense_output=dense, events=problem.event and event
    )
    final = solution.y[:, -1]
    terminal = np.asarray(qoi.terminal(torch.tensor(final[:n_x]))) if qoi and qoi.terminal else 0.0
    return np.squeeze(terminal + (final[n_x:] if running else 0.0)), solution


@cache
def true_path(name: str) -> Callable[[torch.Tensor], torch.Tensor]:
    """The true states of a bundled problem, as a function of times (n,) -> (n, n_x)."""
    module = bundled(name)
    problem = module.problem()
    solution = direct_solve(problem, module.truth)[1]
    return lambda t: torch.tensor(solution.sol(t.numpy()).T[:, : len(problem.x0)])


@cache
def paper_problem(name: str) -> asr.Problem:
    """A problem with the paper's QoI. For hodgkin_huxley that is ∫ (V − V*)² dt, which needs the true solution."""
    problem = bundled(name).problem()
    if name != "hodgkin_huxley":
        return problem
    grid = torch.linspace(*problem.t_span, 20_001, dtype=torch.float64)
    pieces = torch.tensor(CubicSpline(grid.numpy(), true_path(name)(grid)[:, 0].numpy()).c.T)

    def true_voltage(t: torch.Tensor) -> torch.Tensor:
        k = (t / grid[1]).long().clamp(max=len(pieces) - 1)[None]
        return (pieces[k][0] * (t - grid[k]) ** torch.arange(3, -1, -1)).sum()

    return dataclasses.replace(problem, qoi=asr.QoI(running=lambda t, x, g: (x[0] - true_voltage(t)) ** 2))
