"""Betts's shuttle re-entry: the attack and bank that reach the highest latitude. g is lift and drag.

Units: ft, s and radians, but the angle of attack is in degrees. The terms in speed and altitude are invented.
"""

import math

import numpy as np
import torch
from torch import Tensor

import adaptsurr as asr

ENDS = {"altitude": 80_000.0, "speed": 2500.0, "path_angle": math.radians(-5)}
AIM: dict = {
    "maximize": "latitude",
    "constraints": {name: (end, end) for name, end in ENDS.items()},
    "final_time": (500, 3000),
}


def air_density(altitude: Tensor) -> Tensor:
    return 0.002378 * torch.exp(-altitude / 23_800)


def dynamics(t: Tensor, x: Tensor, g: Tensor, u: Tensor) -> Tensor:
    altitude, latitude, speed, angle, heading = x.unbind()
    radius = 20_902_900 + altitude
    gravity, level = 1.4076539e16 / radius**2, speed * angle.cos()
    lift, drag = (0.5 * 2690 / (203_000 / 32.174) * air_density(altitude) * speed**2 * g).unbind()
    return torch.stack(
        [
            speed * angle.sin(),
            level * heading.cos() / radius,
            -drag - gravity * angle.sin(),
            (lift * u[1].cos() - gravity * angle.cos()) / speed + level / radius,
            lift * u[1].sin() / level + level * heading.sin() * latitude.tan() / radius,
        ]
    )


def heating(t: Tensor, x: Tensor, g: Tensor, u: Tensor) -> Tensor:
    shape = 1.0672181 - 0.019213774 * u[0] + 2.1286289e-4 * u[0] ** 2 - 1.0117249e-6 * u[0] ** 3
    return shape * 17_700 * air_density(x[0]).sqrt() * (1e-4 * x[2]) ** 3.07


def problem(inputs: int = 3, with_heating: bool = False) -> asr.Problem:
    """With one input it is Betts's own problem, for which he limits the heating to 70."""
    if inputs not in (1, 3):
        raise asr.InputError(f"The shuttle has 1 or 3 inputs; got {inputs!r}.")
    names = ["altitude", "latitude", "speed", "path_angle", "heading"]
    answers = {name: asr.At("end", lambda t, x, g, u, i=i: x[i]) for i, name in enumerate(names[:4])}
    return asr.Problem(
        dynamics=dynamics,
        x0=[260_000.0, 0.0, 25_600.0, math.radians(-1), math.radians(90)],
        t_span=(0.0, 2000.0),
        inputs=lambda t, x, u: torch.stack([u[0], x[2], x[0]][:inputs]),
        domain=[(8.0, 40.0), (2000.0, 26_000.0), (70_000.0, 280_000.0)][:inputs],
        qoi={**answers, "heating": asr.Peak(heating)} if with_heating else answers,
        variables={
            "attack": asr.Variable(17.4, (8.0, 40.0), control=True),
            "bank": asr.Variable(-0.7, (-1.55, 0.017), control=True),
        },
        state_names=names,
        input_names=["attack", "speed", "altitude"][:inputs],
        output_names=["c_lift", "c_drag"],
    )


def truth(z: np.ndarray) -> list[float]:
    lift, drag = -0.20704 + 0.029244 * z[0], 0.07854 - 0.0061592 * z[0] + 0.000621408 * z[0] ** 2
    if len(z) == 1:
        return [lift, drag]
    slow, thin = 1 + 0.6 * np.exp(-z[1] / 4000), 1 / (1 + np.exp(-(z[2] - 240_000) / 20_000))
    return [lift * slow * (1 - 0.2 * thin), drag * slow + 0.03 * thin]
