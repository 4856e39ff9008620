"""Small optimisations as a new user states them, each with its optimum from a closed form or from SciPy."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch

import adaptsurr as asr
from testbed.designs import final


class LazyDesign(NamedTuple):
    """A problem, its true g, the arguments of `asr.optimize`, and the true optimum of the objective."""

    problem: asr.Problem
    truth: Callable
    options: dict[str, Any]
    optimum: float


def inflection(control: bool) -> LazyDesign:
    """The guess is stationary, but no optimum."""
    problem = asr.Problem(
        lambda t, x, g, u: u**3 / 2 - g * x,
        x0=[1.0],
        t_span=(0, 1),
        inputs=lambda t, x, u: x,
        domain=[(0, 2)],
        qoi={"x": final(0)},
        variables={"u": asr.Variable(0, (-1, 1), control)},
    )
    return LazyDesign(problem, lambda z: 0.2 + 0.1 * np.tanh(z[0]), {"minimize": "x"}, optimum=0.3315308)


def daily_price() -> LazyDesign:
    """Sixty periods, which alias on a grid of 30 intervals and on one of 60."""
    problem = asr.Problem(
        lambda t, x, g, u: g - (1 + 0.8 * torch.sin(2 * math.pi * t)) * u,
        x0=[0.0],
        t_span=(0, 60),
        inputs=lambda t, x, u: u,
        domain=[(0, 3)],
        qoi={"cost": final(0)},
        variables={"u": asr.Variable(1, (0, 3), control=True)},
    )
    return LazyDesign(problem, lambda z: np.cosh(z[0]) - 1, {"minimize": "cost"}, optimum=-34.87354)


def orbit() -> LazyDesign:
    """A parameter moves a radius of 1.5e8 by 20."""
    problem = asr.Problem(
        lambda t, x, g, u: g,
        x0=[1.5e8],
        t_span=(0, 20),
        inputs=lambda t, x, u: u,
        domain=[(0, 3)],
        qoi={"r": final(0)},
        variables={"u": asr.Variable(0.2, (0, 3))},
    )
    return LazyDesign(problem, lambda z: np.sin(z[0]), {"maximize": "r", "rtol": 0, "atol": 1}, optimum=1.5e8 + 20)


def fuel(place: float, mass: float) -> LazyDesign:
    """A control moves a vehicle by one, and its mass by about as much."""
    problem = asr.Problem(
        lambda t, x, g, u: torch.cat([u, -g]),
        x0=[place, mass],
        t_span=(0, 1),
        inputs=lambda t, x, u: u,
        domain=[(0, 3)],
        qoi={"m": final(1), "x": final(0)},
        variables={"u": asr.Variable(2, (0, 3), control=True)},
    )
    options = {"maximize": "m", "constraints": {"x": (place + 1, None)}, "rtol": 0, "atol": 1e-3}
    return LazyDesign(problem, lambda z: np.cosh(z[0]), options, optimum=mass - math.cosh(1))


def least_effort() -> LazyDesign:
    """The guess costs nothing, and goes nowhere."""
    mass = 2000  # kg
    problem = asr.Problem(
        lambda t, x, g, u: torch.stack([x[1], (u[0] - g[0]) / mass]),
        x0=[0.0, 0.0],
        t_span=(0, 20),
        inputs=lambda t, x, u: x[1:],
        domain=[(0, 30)],
        qoi={"effort": asr.QoI(running=lambda t, x, g, u: u[0] ** 2), "x": final(0)},
        variables={"force": asr.Variable(0, (-5000, 5000), control=True)},
    )
    options = {"minimize": "effort", "constraints": {"x": (100, None)}}
    return LazyDesign(problem, lambda z: 50 * z[0] + 2 * z[0] ** 3, options, optimum=3.150016e7)


def least_time() -> LazyDesign:
    """From rest to rest, from a guess that does not move."""
    problem = asr.Problem(
        lambda t, x, g, u: torch.stack([x[1], u[0] - g[0]]),
        x0=[0.0, 0.0],
        t_span=(0, 4),
        inputs=lambda t, x, u: x[1:],
        domain=[(-2, 2)],
        qoi={"time": asr.At("end", lambda t, x, g, u: t), "x": final(0), "v": final(1)},
        variables={"u": asr.Variable(0, (-1, 1), control=True)},
    )
    limits = {"x": (2, 2), "v": (0, 0)}
    options = {"minimize": "time", "constraints": limits, "final_time": (1, 8), "atol": {"v": 1e-3}}
    return LazyDesign(problem, lambda z: 0.3 * z[0] + 0.1 * z[0] ** 3, options, optimum=2.895956)


def domain_edge(control: bool) -> LazyDesign:
    """The speed would rise beyond where g may be called. A steady force gets there only at the end."""
    problem = asr.Problem(
        lambda t, x, g, u: torch.stack([x[1], u[0] - g[0]]),
        x0=[0.0, 0.0],
        t_span=(0, 5),
        inputs=lambda t, x, u: x[1:],
        domain=[(0, 2)],
        qoi={"x": final(0)},
        variables={"u": asr.Variable(0.5, (0, 2), control)},
        input_names=["v"],
    )
    optimum = 8.902944 if control else 6.279773
    return LazyDesign(problem, lambda z: 0.2 * z[0] + 0.05 * z[0] ** 2, {"maximize": "x"}, optimum)


LAZY_DESIGNS: dict[str, Callable[[], LazyDesign]] = {
    "inflection_control": partial(inflection, control=True),
    "inflection_parameter": partial(inflection, control=False),
    "daily_price": daily_price,
    "orbit": orbit,
    "heavy": partial(fuel, place=0, mass=7e4),
    "far": partial(fuel, place=6.4e6, mass=10),
    "least_effort": least_effort,
    "least_time": least_time,
    "edge_control": partial(domain_edge, control=True),
    "edge_parameter": partial(domain_edge, control=False),
}
