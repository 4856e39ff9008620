"""Goddard's rocket, from the COPS set: the thrust that gains most height with the fuel. g is the drag."""

import numpy as np
import torch
from torch import Tensor

import adaptsurr as asr

AIM: dict = {"maximize": "height", "constraints": {"mass": (0.6, 0.6)}, "final_time": (0.05, 0.4)}


def dynamics(t: Tensor, x: Tensor, g: Tensor, u: Tensor) -> Tensor:
    radius, speed, mass = x.unbind()
    return torch.stack([speed, (u[0] - g[0]) / mass - 1 / radius**2, -2 * u[0]])


def problem() -> asr.Problem:
    return asr.Problem(
        dynamics=dynamics,
        x0=[1.0, 0.0, 1.0],
        t_span=(0.0, 0.12),
        inputs=lambda t, x, u: x[:2],
        domain=[(1.0, 1.02), (0.0, 0.2)],
        qoi={"height": asr.At("end", lambda t, x, g, u: x[0] - 1), "mass": asr.At("end", lambda t, x, g, u: x[2])},
        variables={"thrust": asr.Variable(1.75, (0.0, 3.5), control=True)},
        state_names=["radius", "speed", "mass"],
        input_names=["radius", "speed"],
        output_names=["drag"],
    )


def truth(z: np.ndarray) -> float:
    radius, speed = z
    return 310 * speed**2 * np.exp(-500 * (radius - 1))
