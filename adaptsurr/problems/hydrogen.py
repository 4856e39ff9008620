"""Hydrogen burns in a narrow tube, in NumPy on Cantera. g is the gas's conductivity, which cools it. SI units."""

from functools import cache
from typing import Any

import numpy as np

import adaptsurr as asr
from adaptsurr.basics.extras import require

PRESSURE = 101325.0
WALL = 1000.0  # K
TRANSFER = 3.66 * 4 / 0.002**2  # laminar flow's Nusselt number, times 4 over the diameter squared


@cache
def _gas(mechanism: str) -> Any:
    return require("cantera", "cantera").Solution(mechanism)


def dynamics(t: float, x: np.ndarray, g: np.ndarray) -> np.ndarray:
    gas = _gas("h2o2.yaml")
    gas.set_unnormalized_mass_fractions(x[1:])
    gas.TP = x[0], PRESSURE
    rates = gas.net_production_rates
    heat = -gas.partial_molar_enthalpies @ rates - TRANSFER * g[0] * (x[0] - WALL)
    return np.append(heat / gas.cp_mass, rates * gas.molecular_weights) / gas.density


def problem() -> asr.Problem:
    """The QoI is the temperature after 1 ms."""
    gas = _gas("h2o2.yaml")
    gas.TPX = 1001.0, PRESSURE, "H2:2,O2:1,N2:4"
    return asr.Problem(
        dynamics=dynamics,
        x0=[gas.T, *gas.Y],
        t_span=(0.0, 1e-3),
        inputs=lambda t, x: x[:1],
        domain=[(900.0, 2600.0)],
        qoi=asr.QoI(terminal=lambda x: x[0]),
        stiff=True,
        state_names=["temperature", *gas.species_names],
        input_names=["temperature"],
        output_names=["conductivity"],
        arrays="numpy",
    )


def truth(z: np.ndarray) -> float:
    air = _gas("air.yaml")
    air.TP = z[0], PRESSURE
    return air.thermal_conductivity
