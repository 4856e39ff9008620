"""Scripts on SciPy's solvers, as users write them. Each function returns the program and its true g."""

from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from scipy.integrate import cumulative_trapezoid, solve_ivp, trapezoid
from scipy.optimize import root

import adaptsurr as asr
from adaptsurr.problems import glide as glide_problem, launch, zermelo as zermelo_problem
from adaptsurr.tracing.traced import Traced

ProgramAndTruth = tuple[asr.Program, Callable]


def in_solve_ivp(problem: asr.Problem, **tolerances: float) -> asr.Program:
    """Write a problem with one QoI, and at most an event that ends it, as a script. A running cost becomes a state."""
    n_x = len(problem.x0)
    # Recording the problem's functions only saves the time of torch, which would be most of each run.
    inputs = Traced(lambda t, x: torch.as_tensor(problem.inputs(t, x)))
    dynamics = Traced(lambda t, x, g: torch.as_tensor(problem.dynamics(t, x, g)))
    running = Traced(problem.qoi.running) if problem.qoi.running else lambda t, x, g: 0.0

    def event(t: float, y: np.ndarray) -> float:
        return float(problem.event(t, torch.from_numpy(y[:n_x])))

    event.terminal = True
    events = event if problem.event else None

    def simulate(g: Callable) -> float:
        def rates(t: float, y: np.ndarray) -> np.ndarray:
            t = np.float64(t)
            x = y[:n_x]
            outputs = g(inputs(t, x))
            return np.append(dynamics(t, x, outputs), running(t, x, outputs))

        end = solve_ivp(rates, problem.t_span, np.append(problem.x0, 0.0), events=events, **tolerances).y[:, -1]
        terminal = problem.qoi.terminal(torch.from_numpy(end[:n_x])) if problem.qoi.terminal else 0.0
        return float(terminal + end[n_x])

    return asr.Program(simulate, problem.domain, problem.input_names, problem.output_names)


def zermelo() -> ProgramAndTruth:
    return in_solve_ivp(zermelo_problem.problem(), rtol=1e-6), zermelo_problem.truth


def glide(**tolerances: float) -> ProgramAndTruth:
    return in_solve_ivp(glide_problem.problem(), **tolerances), glide_problem.truth


def column(cells: int = 60) -> ProgramAndTruth:
    """A solute passes through a packed column, and decays at the rate g of its concentration in each cell."""
    speed = 1.0
    dispersion = 0.01
    width = 1 / cells

    def simulate(g: Callable) -> float:
        def rates(t: float, concentration: np.ndarray) -> np.ndarray:
            between_cells = speed * concentration[:-1] - dispersion * np.diff(concentration) / width
            flux = np.concatenate([[speed], between_cells, speed * concentration[-1:]])
            return -np.diff(flux) / width - g(concentration[:, None])[:, 0]

        return solve_ivp(rates, (0, 1.5), np.zeros(cells), rtol=1e-6).y[-1, -1]

    return asr.Program(simulate, domain=[(0, 1)]), lambda z: 4 * z[0] / (1 + 3 * z[0]) ** 2


def transport() -> ProgramAndTruth:
    """The temperature gradients at five radii of a plasma balance its heating against a turbulent flux g."""
    radii = np.linspace(0.35, 0.9, 5)

    def temperatures(gradients: np.ndarray) -> np.ndarray:
        return np.exp(-cumulative_trapezoid(gradients[::-1], radii[::-1], initial=0)[::-1])

    def simulate(g: Callable) -> float:
        def imbalance(gradients: np.ndarray) -> np.ndarray:
            temperature = temperatures(gradients)
            heating = (6 + 0.3 * temperature[0] ** 2) * (1 - np.exp(-((radii / 0.4) ** 2)))
            return heating / (radii * temperature**2.5) - g(np.column_stack([gradients, radii]))[:, 0]

        return temperatures(root(imbalance, np.full(5, 2.0)).x)[0]

    def flux(z: np.ndarray) -> float:
        gradient, radius = z
        above_threshold = np.logaddexp(0, 6 * (gradient - 1.2 - 1.5 * radius**2)) / 6
        return 0.05 * gradient + 4 * radius**2 * above_threshold**1.5

    return asr.Program(simulate, domain=[(1, 6), (0.3, 1)], input_names=["gradient", "radius"]), flux


def rotor() -> ProgramAndTruth:
    """Blade elements and momentum for a wind turbine's power coefficient, with a NACA 4412 by NeuralFoil."""
    import aerosandbox
    import neuralfoil

    radii = np.linspace(0.6, 2.9, 20)  # m
    speed_ratio = 2 * radii
    chord = 0.34 - 0.075 * radii  # m
    solidity = 3 * chord / (2 * np.pi * radii)
    guess = (2 / 3) * np.arctan(1 / speed_ratio)
    reynolds = 8 * chord * np.sqrt(1 + speed_ratio**2) / 1.5e-5
    airfoil = aerosandbox.Airfoil("naca4412")

    def simulate(g: Callable) -> float:
        def loads(inflow: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            attack = np.degrees(inflow - guess) + 9 - 5 * radii / 3
            lift, drag = g(np.column_stack([attack, reynolds])).T
            normal = solidity * (lift * np.cos(inflow) + drag * np.sin(inflow))
            return normal, solidity * (lift * np.sin(inflow) - drag * np.cos(inflow))

        def residual(inflow: np.ndarray) -> np.ndarray:
            normal, tangential = loads(inflow)
            return (np.cos(inflow) * np.sin(inflow) - tangential / 4) / speed_ratio - np.sin(inflow) ** 2 - normal / 4

        inflow = root(residual, guess).x
        normal, tangential = loads(inflow)
        power = 2 * tangential * speed_ratio * radii / (9 * (np.sin(inflow) + normal / (4 * np.sin(inflow))) ** 2)
        return trapezoid(power, radii)

    def polar(z: np.ndarray) -> list[float]:
        aero = neuralfoil.get_aero_from_airfoil(airfoil, alpha=z[0], Re=z[1], model_size="xlarge")
        return [aero["CL"].item(), aero["CD"].item()]

    return asr.Program(simulate, [(-2, 14), (1e5, 8e5)], ["alpha", "reynolds"], ["c_lift", "c_drag"]), polar


NAMED_PROGRAMS: dict[str, Callable[[], ProgramAndTruth]] = {
    "launch": lambda: (launch.problem(), launch.truth),
    "zermelo": zermelo,
    "glide_loose": glide,
    "glide": partial(glide, rtol=1e-6),
    "column": column,
    "rotor": rotor,
    "transport": transport,
}
