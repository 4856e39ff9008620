"""A lifting capsule enters the atmosphere. g is the logarithm of the air's density, from NRLMSIS (pymsis).

Units: km, s and radians.
"""

import math

import numpy as np
import torch
from torch import Tensor

import adaptsurr as asr
from adaptsurr.basics.extras import require

EARTH_RADIUS = 6371.0
MU = 398600.0  # km³/s²
BALLISTIC_COEFFICIENT = 350.0  # kg/m²
LIFT_OVER_DRAG = 0.3


def dynamics(t: Tensor, x: Tensor, g: Tensor, drag_factor: Tensor | float = 1.0) -> Tensor:
    altitude, speed, angle, _ = x.unbind()
    radius = EARTH_RADIUS + altitude
    drag = 500 / BALLISTIC_COEFFICIENT * torch.exp(g[0]) * speed * speed
    gravity = MU / (radius * radius)
    sin, cos = torch.sin(angle), torch.cos(angle)
    turn = (LIFT_OVER_DRAG * drag - gravity * cos) / speed + speed * cos / radius
    return torch.stack([speed * sin, -drag * drag_factor - gravity * sin, turn, EARTH_RADIUS * speed * cos / radius])


def position(t: Tensor, x: Tensor) -> Tensor:
    """Altitude, latitude and longitude."""
    return torch.stack([x[0], -20 + 0.006 * x[3], -60 + 0.007 * x[3]])


def problem(scenarios: int = 1) -> asr.Problem:
    """The QoI is the range after 700 s. Several `scenarios` vary the entry speed by ±1% and the angle by ±0.2°."""
    require("pymsis", "pymsis")
    x0 = np.array([120.0, 7.7, math.radians(-1.5), 0.0])
    if scenarios > 1:
        x0 = x0 + np.random.default_rng(0).uniform(-1, 1, (scenarios, 4)) * [0, 0.077, math.radians(0.2), 0]
    return asr.Problem(
        dynamics=dynamics,
        x0=x0,
        t_span=(0.0, 700.0),
        inputs=position,
        domain=[(0.0 if scenarios > 1 else 10.0, 130.0), (-30.0, 40.0), (-70.0, 10.0)],
        qoi=asr.QoI(terminal=lambda x: x[3]),
        state_names=["altitude", "speed", "path_angle", "range"],
        input_names=["altitude", "latitude", "longitude"],
        output_names=["log_density"],
    )


def truth(z: np.ndarray) -> float:
    altitude, latitude, longitude = z
    # Without the solar and geomagnetic indices, pymsis would try to download them.
    air = require("pymsis", "pymsis").calculate(
        np.datetime64("2024-03-20T12:00"), longitude, latitude, altitude, f107s=150, f107as=150, aps=[[7] * 7]
    )
    return math.log(air.flat[0])


def two_terms(drag_cost: float = 1.0) -> asr.Problem:
    """A second simulator corrects the drag. One of its calls costs as much as `drag_cost` of the atmosphere's."""
    one = problem()
    return asr.Problem(
        dynamics=lambda t, x, g: dynamics(t, x, g["air"], g["drag"][0]),
        x0=one.x0,
        t_span=one.t_span,
        qoi=one.qoi,
        state_names=one.state_names,
        terms={
            "air": asr.Term(position, one.domain, input_names=one.input_names, output_names=one.output_names),
            "drag": asr.Term(
                inputs=lambda t, x: torch.stack([x[1], x[0]]),
                domain=[(0.1, 8.0), (10.0, 130.0)],
                cost=drag_cost,
                input_names=["speed", "altitude"],
                output_names=["drag_factor"],
            ),
        },
    )


def drag_truth(z: np.ndarray) -> float:
    speed, altitude = z
    return 1 + 0.5 * math.exp(-speed / 1.5) + 0.6 / (1 + math.exp(-(altitude - 85) / 7))
