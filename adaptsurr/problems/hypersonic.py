"""A hypersonic glider whose lift and drag depend on its angle of attack (Cangelosi and Heinkenschloss, section 4).

Units: km, s and radians.
"""

import math

import numpy as np
import torch
from torch import Tensor

import adaptsurr as asr

EARTH_RADIUS = 6371.0
MU = 3.986e5  # km³/s²
AREA_OVER_MASS = 10 / 1200  # m²/kg
X0 = [0.0, 80.0, 5.0, math.radians(-5)]
STATE_NAMES = ["downrange", "altitude", "speed", "path_angle"]


def angle_of_attack(t: Tensor) -> Tensor:
    return math.radians(10) - math.radians(4) / 2000 * t


def dynamics(t: Tensor, x: Tensor, g: Tensor) -> Tensor:
    _, altitude, speed, angle = x.unbind()
    # The dynamic pressure times area over mass, in km/s².
    lift, drag = (g * (500 * 1.225 * AREA_OVER_MASS * torch.exp(-0.14 * altitude) * speed * speed)).unbind()
    radius = EARTH_RADIUS + altitude
    gravity = MU / (radius * radius)
    sin, cos = torch.sin(angle), torch.cos(angle)
    turn = (lift - gravity * cos) / speed + speed * cos / radius
    return torch.stack([speed * cos, speed * sin, -drag - gravity * sin, turn])


def problem() -> asr.Problem:
    """The QoI is the downrange after 2000 s."""
    return asr.Problem(
        dynamics=dynamics,
        x0=X0,
        t_span=(0.0, 2000.0),
        inputs=lambda t, x: angle_of_attack(t)[None],
        domain=[(0.08, 0.2)],
        qoi=asr.QoI(terminal=lambda x: x[0]),
        state_names=STATE_NAMES,
        input_names=["alpha"],
        output_names=["c_lift", "c_drag"],
    )


def g(z: Tensor) -> Tensor:
    """It reads only the first input, so it also serves as a cheap model for `glide`."""
    alpha = z[0]
    return torch.stack([-0.04 + 0.8 * alpha, 0.012 - 0.01 * alpha + 0.6 * alpha**2])


def truth(z: np.ndarray) -> np.ndarray:
    return g(torch.tensor(z)).numpy()


def perturbation(z: Tensor) -> Tensor:
    return torch.cat([z, -(z**2)])


def perturbed(size: float) -> asr.Approximation:
    return asr.Approximation(lambda z: g(z) + size * perturbation(z), lambda z: (size * perturbation(z)).abs())
