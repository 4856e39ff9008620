"""The problems to optimise. `cannon`, `tram` and `drug` stay out of all tuning, and their constants are invented."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch

import adaptsurr as asr
from adaptsurr.problems import batch, glider, goddard, shuttle


class Design(NamedTuple):
    """A problem with variables, its true g, and the arguments of `asr.optimize` that say what to optimise."""

    problem: asr.Problem
    truth: Any
    aim: dict[str, Any]


# The published optima of the objectives.
OPTIMA = {
    "batch": 0.610794,
    "goddard": 0.012837,
    "shuttle": 0.569761,
    "betts": math.radians(34.1412),
    "betts_heating": math.radians(30.6255),
}


@dataclass(frozen=True)
class Exact:
    """A surrogate without error: the true g itself, which must take columns of points in NumPy."""

    truth: Callable
    unit_free = False

    def fit(self, z: torch.Tensor, y: torch.Tensor, domain: torch.Tensor) -> "Exact":
        return self

    def predict(self, z: torch.Tensor) -> torch.Tensor:
        points = z.numpy().reshape(-1, z.shape[-1]).T
        values = np.atleast_2d(self.truth(points))
        return torch.tensor(values.T).reshape(*z.shape[:-1], -1)

    def error_bound(self, z: torch.Tensor) -> torch.Tensor:
        return 0 * self.predict(z)


def final(i: int) -> asr.At:
    """Return the answer that is state i at the end."""
    return asr.At("end", lambda t, x, g, u: x[i])


def soaring() -> Design:
    """The glider's angle of attack, on XFOIL."""
    fixed = glider.problem()
    t = np.linspace(0, 60, 31)
    guess = asr.Control(t, 4 - 3 * np.cos(np.pi * t / 60), "linear")  # degrees
    problem = replace(
        fixed,
        dynamics=lambda t, x, g, u: glider.dynamics(t, x, g),
        inputs=lambda t, x, u: torch.stack([u[0], glider.CHORD / glider.VISCOSITY * x[0]]),
        qoi={"height": final(2), "speed": final(0)},
        variables={"alpha": asr.Variable(guess, (-2, 10), control=True)},
    )
    return Design(problem, glider.xfoil(), {"maximize": "height", "constraints": {"speed": (15, None)}})


def cannon() -> Design:
    """The angle and the mass of a shot with a given energy, for range. Parameters alone, with an event."""
    energy = 4e5  # J
    drag_factor = 2e-3  # 1/m, for a shot of 1 kg at sea level
    scale_height = 8500  # m
    speed_of_sound = 340  # m/s
    gravity = 9.81  # m/s²

    def start(u: torch.Tensor) -> torch.Tensor:
        return torch.stack([0 * u[0], 0 * u[0], u[0].cos(), u[0].sin()]) * torch.sqrt(2 * energy / u[1])

    def dynamics(t: torch.Tensor, x: torch.Tensor, g: torch.Tensor, u: torch.Tensor) -> torch.Tensor:
        drag = drag_factor * u[1] ** (-1 / 3) * torch.exp(-x[1] / scale_height) * g[0] * x[2:].norm()
        return torch.stack([x[2], x[3], -drag * x[2], -drag * x[3] - gravity])

    problem = asr.Problem(
        dynamics,
        x0=start,
        t_span=(0, 100),
        inputs=lambda t, x, u: x[2:].norm()[None] / speed_of_sound,
        domain=[(0, 2.7)],
        qoi={"range": final(0)},
        event=[asr.Event(lambda t, x, u: x[1], direction=-1, name="ground")],
        variables={"angle": asr.Variable(0.3, (0.1, 1.2)), "mass": asr.Variable(3, (1, 30))},
    )
    return Design(problem, lambda z: 0.45 + 0.25 * (1 + np.tanh(4 * (z[0] - 0.9))), {"maximize": "range"})


def tram() -> Design:
    """From stop to stop on the least energy, under a speed limit. g is the motor's loss."""
    rolling = 0.02  # m/s²
    air_drag = 4e-4  # 1/m
    problem = asr.Problem(
        lambda t, x, g, u: torch.stack([x[1], u[0] - rolling - air_drag * x[1] ** 2, u[0] * x[1] + g[0]]),
        x0=[0, 1, 0],
        t_span=(0, 70),
        inputs=lambda t, x, u: torch.stack([x[1], u[0]]),
        domain=[(0, 20), (-1.2, 1.2)],
        qoi={"energy": final(2), "distance": final(0), "speed": final(1), "fastest": asr.Peak(lambda t, x, g, u: x[1])},
        variables={"force": asr.Variable(0.2, (-1.2, 1.2), control=True)},
    )
    constraints = {"distance": (700, 700), "speed": (1, 1), "fastest": (None, 13)}

    def loss(z: np.ndarray) -> float:
        return 0.1 + 2.5 * z[1] ** 2 * (1 + 0.002 * z[0] ** 2) + 0.02 * z[0] * np.sqrt(1 + z[0] / 5)

    return Design(problem, loss, {"minimize": "energy", "constraints": constraints})


def drug() -> Design:
    """Dosing against a tumour, with a limit on the toxic load. g is the rate of kill."""
    growth_rate = 0.1
    largest_tumour = 4
    clearance = 0.8

    def dynamics(t: torch.Tensor, x: torch.Tensor, g: torch.Tensor, u: torch.Tensor) -> torch.Tensor:
        growth = growth_rate * (1 - x[0] / largest_tumour)
        return torch.stack([x[0] * (growth - g[0]), u[0] - clearance * x[1], x[1] ** 2])

    problem = asr.Problem(
        dynamics,
        x0=[1, 0, 0],
        t_span=(0, 12),
        inputs=lambda t, x, u: x[:2],
        domain=[(0, 2.5), (0, 3)],
        qoi={"tumour": final(0), "load": final(2)},
        variables={"dose": asr.Variable(0.4, (0, 2), control=True)},
    )

    def kill(z: np.ndarray) -> float:
        return 0.5 * z[1] / (1 + z[1]) / (1 + 0.6 * z[0])

    return Design(problem, kill, {"minimize": "tumour", "constraints": {"load": (None, 8)}})


_AIM_WITH_HEATING = shuttle.AIM | {"constraints": shuttle.AIM["constraints"] | {"heating": (None, 70)}}
DESIGNS: dict[str, Callable[[], Design]] = {
    "batch": lambda: Design(batch.problem(), batch.truth, batch.AIM),
    "goddard": lambda: Design(goddard.problem(), goddard.truth, goddard.AIM),
    "shuttle": lambda: Design(shuttle.problem(), shuttle.truth, shuttle.AIM),
    "betts": lambda: Design(shuttle.problem(1), shuttle.truth, shuttle.AIM),
    "betts_heating": lambda: Design(shuttle.problem(1, with_heating=True), shuttle.truth, _AIM_WITH_HEATING),
    "soaring": soaring,
    "cannon": cannon,
    "tram": tram,
    "drug": drug,
}
