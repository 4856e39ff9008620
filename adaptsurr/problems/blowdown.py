"""A tank of hydrogen vents through a nozzle. g is three real-gas properties, from CoolProp."""

import numpy as np
import torch
from torch import Tensor

import adaptsurr as asr
from adaptsurr.basics.extras import require

VOLUME = 0.1  # m³
NOZZLE = 0.58 * 8e-7  # m², times the factor for choked flow
WALL = 60.0  # W/K
AMBIENT = 293.0  # K


def dynamics(t: Tensor, x: Tensor, g: Tensor) -> Tensor:
    density, temperature = x.unbind()
    sound_speed, heat_capacity, pressure_slope = g.unbind()
    venting = -NOZZLE / VOLUME * sound_speed
    heating = WALL / VOLUME * (AMBIENT - temperature) / density
    return torch.stack([venting * density, (temperature * pressure_slope * venting + heating) / heat_capacity])


def problem(with_mass: bool = False) -> asr.Problem:
    """The QoI is the temperature after 300 s. `with_mass` adds a second: the mass that is left, in kg."""
    require("CoolProp", "coolprop")
    return asr.Problem(
        dynamics=dynamics,
        x0=[39.7, AMBIENT],
        t_span=(0.0, 300.0),
        inputs=lambda t, x: x,
        domain=[(0.5, 45.0), (80.0, 330.0)],
        qoi=asr.QoI(terminal=lambda x: torch.stack([x[1], VOLUME * x[0]]) if with_mass else x[1]),
        state_names=["density", "temperature"],
        input_names=["density", "temperature"],
        output_names=["sound_speed", "heat_capacity", "pressure_slope"],
    )


def truth(z: np.ndarray) -> list[float]:
    """c, c_v and (∂p/∂T at constant ρ) / ρ."""
    lookup = require("CoolProp.CoolProp", "coolprop").PropsSI
    sound, capacity, slope = (
        lookup(name, "Dmass", z[0], "T", z[1], "Hydrogen") for name in ("A", "Cvmass", "d(P)/d(T)|Dmass")
    )
    return [sound, capacity, slope / z[0]]
