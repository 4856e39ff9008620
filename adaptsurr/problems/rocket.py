"""A rocket climbs, opens two parachutes and lands. g is its drag coefficient, by an invented formula. SI units."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

import adaptsurr as asr

THRUST = 2200.0
BURN_TIME = 4.0
EXHAUST_SPEED = 2000.0
BODY = 0.0127  # m²
DROGUE, MAIN = 0.5, 6.0  # drag areas in m²


def drag(t: Tensor, x: Tensor, g: Tensor) -> Tensor:
    height, speed, _, parachutes = x.unbind()
    return 0.5 * 1.225 * torch.exp(-height / 8500) * speed * speed.abs() * (BODY * g[0] + parachutes)


def dynamics(t: Tensor, x: Tensor, g: Tensor) -> Tensor:
    _, speed, mass, _ = x.unbind()
    thrust = THRUST * (t < BURN_TIME).double()
    return torch.stack([speed, (thrust - drag(t, x, g)) / mass - 9.81, -thrust / EXHAUST_SPEED, 0 * mass])


def opening(area: float) -> Callable[[Tensor, Tensor], list]:
    return lambda t, x: [x[0], x[1], x[2], area]


def problem() -> asr.Problem:
    return asr.Problem(
        dynamics=dynamics,
        x0=[0.0, 0.0, 20.0, 0.0],
        t_span=(0.0, 400.0),
        inputs=lambda t, x: torch.stack([x[1].abs() / (340.3 - 0.004 * x[0]), x[0]]),
        domain=[(0.0, 1.4), (0.0, 5000.0)],
        breakpoints=[BURN_TIME],
        event=[
            asr.Event(lambda t, x: x[1], direction=-1, terminal=False, reset=opening(DROGUE), name="top"),
            asr.Event(lambda t, x: x[0] - 500, direction=-1, terminal=False, reset=opening(MAIN), name="main"),
            asr.Event(lambda t, x: x[0], direction=-1, name="ground"),
        ],
        qoi={
            "apogee": asr.At("top", lambda t, x, g: x[0]),
            "speed": asr.At(10.0, lambda t, x, g: x[1]),
            "load": asr.Peak(lambda t, x, g: drag(t, x, g).abs()),
            "landing": asr.At("ground", lambda t, x, g: t),
        },
        state_names=["height", "speed", "mass", "parachutes"],
        input_names=["mach", "height"],
        output_names=["c_drag"],
    )


def truth(z: np.ndarray) -> float:
    mach, height = z
    transonic = 0.25 * np.exp(-(((mach - 1.05) / 0.18) ** 2)) + 0.1 / (1 + np.exp(-(mach - 1) / 0.05))
    return 0.42 + transonic + 2e-5 * height / (1 + 3 * mach)
