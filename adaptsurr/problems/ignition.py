"""Lean methane and air ignite at constant pressure. g is two raw rates from Cantera, which span seven decades."""

from functools import cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

import adaptsurr as asr
from adaptsurr.basics.extras import require

FUEL = 0.04464206  # its mass fraction at the start, for an equivalence ratio of 0.8
IGNITED = 1800.0  # K

MECHANISM = """
units: {length: cm, quantity: mol, activation-energy: kcal/mol}
phases:
- name: gas
  thermo: ideal-gas
  species: [{gri30.yaml/species: [CH4, O2, CO2, H2O, N2]}]
  kinetics: gas
reactions:
- equation: CH4 + 2 O2 => CO2 + 2 H2O
  rate-constant: {A: 1.3e8, b: 0, Ea: 48.4}
  orders: {CH4: -0.3, O2: 1.3}
  negative-orders: true
"""


def dynamics(t: Tensor, x: Tensor, g: Tensor) -> Tensor:
    heating, consumption = g.unbind()
    return torch.stack([heating, -consumption])


def problem() -> asr.Problem:
    """The QoI is the time in s until the gas has ignited."""
    require("cantera", "cantera")
    return asr.Problem(
        dynamics=dynamics,
        x0=[800.0, FUEL],
        t_span=(0.0, 2000.0),
        inputs=lambda t, x: x,
        domain=[(780.0, 1900.0), (0.005, 0.046)],
        event=lambda t, x: x[0] - IGNITED,
        qoi=asr.QoI(running=lambda t, x, g: 1.0),
        state_names=["temperature", "fuel"],
        input_names=["temperature", "fuel"],
        output_names=["heating", "consumption"],
    )


def truth(z: np.ndarray) -> dict[str, float]:
    """The rates of the temperature, in K/s, and of the fuel's mass fraction, in 1/s."""
    temperature, fuel = z
    gas = require("cantera", "cantera").Solution(yaml=MECHANISM)
    fresh, change = _mixture()
    gas.TPY = temperature, 101325.0, fresh + (fresh[0] - fuel) * change
    return {
        "heating": gas.heat_release_rate / (gas.density * gas.cp_mass),
        "consumption": -gas.net_production_rates[0] * gas.molecular_weights[0] / gas.density,
    }


@cache
def _mixture() -> tuple[Any, Any]:
    """The mass fractions at the start, and their change for each unit of fuel that burns."""
    gas = require("cantera", "cantera").Solution(yaml=MECHANISM)
    gas.set_equivalence_ratio(0.8, "CH4", "O2:1,N2:3.76")
    return gas.Y, np.array([-1, -2, 1, 2, 0]) * gas.molecular_weights / gas.molecular_weights[0]
