"""Gas burns in a closed sphere (thin-flame model). g is the burning velocity, from Cantera's flame solver.

The solver's adaptive grid makes its output rough at about 0.2%, so refine with noise=0.002.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

import adaptsurr as asr
from adaptsurr.basics.extras import require
from adaptsurr.errors import unknown_name

RADIUS = 0.168  # m
FINAL_PRESSURE = 8.0  # bar
GAMMA = 1.4


class Fuel(NamedTuple):
    species: str
    mechanism: str
    end_time: float  # s


FUELS = {"hydrogen": Fuel("H2", "h2o2.yaml", 0.008), "methane": Fuel("CH4", "gri30.yaml", 0.05)}


def dynamics(t: Tensor, p: Tensor, speed: Tensor) -> Tensor:
    compression = p ** (1 / GAMMA)
    burnt_volume = 1 - (FINAL_PRESSURE - p) / (FINAL_PRESSURE - 1) / compression
    return 3 * (FINAL_PRESSURE - 1) / RADIUS * burnt_volume ** (2 / 3) * compression * speed


def unburnt_gas(t: Tensor, p: Tensor) -> Tensor:
    """Temperature (K) and pressure (bar) ahead of the flame."""
    return torch.cat([300 * p ** ((GAMMA - 1) / GAMMA), p])


def problem(fuel: str = "hydrogen", vent_pressure: float | None = None) -> asr.Problem:
    """The QoI is the final pressure in bar or, with `vent_pressure`, the time in s at which a vent opens."""
    require("cantera", "cantera")
    vented = vent_pressure is not None
    return asr.Problem(
        dynamics=dynamics,
        x0=[1.01],
        t_span=(0.0, _fuel(fuel).end_time * (3 if vented else 1)),
        inputs=unburnt_gas,
        domain=[(290.0, 560.0), (0.9, 8.0)],
        event=(lambda t, p: p[0] - vent_pressure) if vent_pressure is not None else None,
        qoi=asr.QoI(running=lambda t, p, speed: 1.0) if vented else asr.QoI(terminal=lambda p: p[0]),
        state_names=["pressure"],
        input_names=["temperature", "pressure"],
        output_names=["burning_velocity"],
    )


def truth(z: np.ndarray, fuel: str = "hydrogen") -> float:
    """The speed in m/s of a free, stoichiometric flame in air."""
    cantera = require("cantera", "cantera")
    gas = cantera.Solution(_fuel(fuel).mechanism)
    gas.TP = z[0], z[1] * 1e5
    gas.set_equivalence_ratio(1.0, _fuel(fuel).species, "O2:1,N2:3.76")
    flame = cantera.FreeFlame(gas, width=0.03)
    flame.set_refine_criteria(ratio=3, slope=0.1, curve=0.2)
    flame.solve(loglevel=0, auto=True)
    return float(flame.velocity[0])


def _fuel(name: str) -> Fuel:
    if name not in FUELS:
        raise unknown_name("fuel", name, FUELS)
    return FUELS[name]
