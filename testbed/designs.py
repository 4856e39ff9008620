"""The optimisation problems, each as (problem, truth, aim). The last three stay out of all tuning."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import torch

import adaptsurr as asr
from adaptsurr.problems import batch, glider, goddard, shuttle

Design = tuple[asr.Problem, Callable, dict]
OPTIMA = {
    "batch": 0.610794,
    "goddard": 0.012837,
    "shuttle": 0.569761,
    "betts": math.radians(34.1412),
    "betts_heating": math.radians(30.6255),
}


@dataclass(frozen=True)
class Exact:
    """A NumPy g that takes columns of points, as its own surrogate."""

    truth: Callable
    unit_free = False

    def fit(self, z: torch.Tensor, y: torch.Tensor, domain: torch.Tensor) -> "Exact":
        return self

    def predict(self, z: torch.Tensor) -> torch.Tensor:
        points = z.numpy().reshape(-1, z.shape[-1]).T
        return torch.tensor(np.atleast_2d(self.truth(points)).T).reshape(*z.shape[:-1], -1)

    def error_bound(self, z: torch.Tensor) -> torch.Tensor:
        return 0 * self.predict(z)


def final(i: int) -> asr.At:
    return asr.At("end", lambda t, x, g, u: x[i])


def soaring() -> Design:
    """The glider's angle of attack, on XFOIL."""
    fixed = glider.problem()
    t = np.linspace(0, 60, 31)
    problem = replace(
        fixed,
        dynamics=lambda t, x, g, u: glider.dynamics(t, x, g),
        inputs=lambda t, x, u: torch.stack([u[0], glider.CHORD / glider.VISCOSITY * x[0]]),
        qoi={"height": final(2), "speed": final(0)},
        variables={"alpha": asr.Variable(asr.Control(t, 4 - 3 * np.cos(np.pi * t / 60), "linear"), (-2, 10), True)},
    )
    return problem, glider.xfoil(), {"maximize": "height", "constraints": {"speed": (15, None)}}


def cannon() -> Design:
    """The angle and the mass of a shot with a given energy, for range. Parameters alone, with an event."""

    def start(u: torch.Tensor) -> torch.Tensor:
        return torch.stack([0 * u[0], 0 * u[0], u[0].cos(), u[0].sin()]) * torch.sqrt(8e5 / u[1])

    def dynamics(t: torch.Tensor, x: torch.Tensor, g: torch.Tensor, u: torch.Tensor) -> torch.Tensor:
        drag = 2e-3 * u[1] ** (-1 / 3) * torch.exp(-x[1] / 8500) * g[0] * x[2:].norm()
        return torch.stack([x[2], x[3], -drag * x[2], -drag * x[3] - 9.81])

    problem = asr.Problem(
        dynamics,
        start,
        (0, 100),
        lambda t, x, u: x[2:].norm()[None] / 340,
        [(0, 2.7)],
        {"range": final(0)},
        event=[asr.Event(lambda t, x, u: x[1], -1, name="ground")],
        variables={"angle": asr.Variable(0.3, (0.1, 1.2)), "mass": asr.Variable(3, (1, 30))},
    )
    return problem, lambda z: 0.45 + 0.25 * (1 + np.tanh(4 * (z[0] - 0.9))), {"maximize": "range"}


def tram() -> Design:
    """From stop to stop on the least energy, under a speed limit. g is the motor's loss."""
    problem = asr.Problem(
        lambda t, x, g, u: torch.stack([x[1], u[0] - 0.02 - 4e-4 * x[1] ** 2, u[0] * x[1] + g[0]]),
        [0, 1, 0],
        (0, 70),
        lambda t, x, u: torch.stack([x[1], u[0]]),
        [(0, 20), (-1.2, 1.2)],
        {"energy": final(2), "distance": final(0), "speed": final(1), "fastest": asr.Peak(lambda t, x, g, u: x[1])},
        variables={"force": asr.Variable(0.2, (-1.2, 1.2), control=True)},
    )
    constraints = {"distance": (700, 700), "speed": (1, 1), "fastest": (None, 13)}

    def loss(z: np.ndarray) -> float:
        return 0.1 + 2.5 * z[1] ** 2 * (1 + 0.002 * z[0] ** 2) + 0.02 * z[0] * np.sqrt(1 + z[0] / 5)

    return problem, loss, {"minimize": "energy", "constraints": constraints}


def drug() -> Design:
    """Dosing against a tumour, with a limit on the toxic load. g is the rate of kill."""
    problem = asr.Problem(
        lambda t, x, g, u: torch.stack([x[0] * (0.1 * (1 - x[0] / 4) - g[0]), u[0] - 0.8 * x[1], x[1] ** 2]),
        [1, 0, 0],
        (0, 12),
        lambda t, x, u: x[:2],
        [(0, 2.5), (0, 3)],
        {"tumour": final(0), "load": final(2)},
        variables={"dose": asr.Variable(0.4, (0, 2), control=True)},
    )

    def kill(z: np.ndarray) -> float:
        return 0.5 * z[1] / (1 + z[1]) / (1 + 0.6 * z[0])

    return problem, kill, {"minimize": "tumour", "constraints": {"load": (None, 8)}}


_HOT = shuttle.AIM | {"constraints": shuttle.AIM["constraints"] | {"heating": (None, 70)}}
DESIGNS: dict[str, Callable[[], Design]] = {
    "batch": lambda: (batch.problem(), batch.truth, batch.AIM),
    "goddard": lambda: (goddard.problem(), goddard.truth, goddard.AIM),
    "shuttle": lambda: (shuttle.problem(), shuttle.truth, shuttle.AIM),
    "betts": lambda: (shuttle.problem(1), shuttle.truth, shuttle.AIM),
    "betts_heating": lambda: (shuttle.problem(1, with_heating=True), shuttle.truth, _HOT),
    "soaring": soaring,
    "cannon": cannon,
    "tram": tram,
    "drug": drug,
}
