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
CLOSED_FORM = ("zermelo", "hypersonic", "hodgkin_huxley", "glide")  # the bundled problems whose g is a formula

_ATOL_OVER_RTOL = 1e-2  # for a state of the size at which it starts, or of size one if it starts at zero
_SPLINE_NODES = 20_001  # of the true voltage: many to each spike, so that the spline adds no error to speak of


def table(name: str) -> list[dict[str, str]]:
    """Return the rows of a CSV file in data/."""
    with (DATA / name).open() as file:
        return list(csv.DictReader(file))


TRUE_QOI = {row["problem"]: float(row["qoi"]) for row in table("true_values.csv")}


def bundled(name: str) -> Any:
    """Return the module of a bundled problem."""
    return import_module(f"adaptsurr.problems.{name}")


def true_g(problem: asr.Problem, truth: Any, t: torch.Tensor, x: torch.Tensor) -> Any:
    """Return the true g at (t, x), in the form in which `dynamics` takes it."""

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
    """Solve with the true g in the right-hand side.

    Return the QoIs and SciPy's solution, whose last rows are ∫ l. Raise a RuntimeError after `most_calls` calls.
    """
    x0 = np.asarray(problem.x0 if x0 is None else x0)
    n_x = len(x0)
    running = problem.qoi.running if problem.qoi else None
    terminal = problem.qoi.terminal if problem.qoi else None
    calls = itertools.count()

    def rates(t: float, y: np.ndarray) -> np.ndarray:
        if next(calls) > most_calls:
            raise RuntimeError("the solve does not end")
        time = torch.tensor(t, dtype=torch.float64)
        x = torch.tensor(y[:n_x])
        g = true_g(problem, truth, time, x)
        parts = [problem.dynamics(time, x, g)]
        if running:
            parts.append(running(time, x, g))
        return np.concatenate([np.reshape(np.asarray(part), -1) for part in parts])

    def event(t: float, y: np.ndarray) -> float:
        return float(problem.event(torch.tensor(t, dtype=torch.float64), torch.tensor(y[:n_x])))

    event.terminal = True
    events = event if problem.event else None
    n_integrals = len(rates(problem.t_span[0], x0)) - n_x
    y0 = np.pad(x0, (0, n_integrals))
    atol = _ATOL_OVER_RTOL * rtol * np.where(y0 == 0, 1.0, np.abs(y0))
    solution = solve_ivp(rates, problem.t_span, y0, method, rtol=rtol, atol=atol, dense_output=dense, events=events)
    final = solution.y[:, -1]
    terminal_part = np.asarray(terminal(torch.tensor(final[:n_x]))) if terminal else 0.0
    running_part = final[n_x:] if running else 0.0
    return np.squeeze(terminal_part + running_part), solution


@cache
def true_path(name: str) -> Callable[[torch.Tensor], torch.Tensor]:
    """Return the true states of a bundled problem, as a function of times (n,) -> (n, n_x)."""
    module = bundled(name)
    problem = module.problem()
    _, solution = direct_solve(problem, module.truth)
    return lambda t: torch.tensor(solution.sol(t.numpy()).T[:, : len(problem.x0)])


@cache
def paper_problem(name: str) -> asr.Problem:
    """Return a problem with the paper's QoI. For hodgkin_huxley that is ∫ (V − V*)² dt, with the true voltage V*."""
    problem = bundled(name).problem()
    if name != "hodgkin_huxley":
        return problem
    grid = torch.linspace(*problem.t_span, _SPLINE_NODES, dtype=torch.float64)
    voltages = true_path(name)(grid)[:, 0]
    cubics = torch.tensor(CubicSpline(grid.numpy(), voltages.numpy()).c.T)  # highest power first

    def true_voltage(t: torch.Tensor) -> torch.Tensor:
        interval = (t / grid[1]).long().clamp(max=len(cubics) - 1)[None]
        powers = (t - grid[interval]) ** torch.arange(3, -1, -1)
        return (cubics[interval][0] * powers).sum()

    return dataclasses.replace(problem, qoi=asr.QoI(running=lambda t, x, g: (x[0] - true_voltage(t)) ** 2))
