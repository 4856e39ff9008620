"""Supercritical CO₂ is heated in a pipe. g is its temperature and density in each cell, from CoolProp.

The states are enthalpies in kJ/kg.
"""

import numpy as np
from torch import Tensor

import adaptsurr as asr
from adaptsurr.basics.extras import require

CELLS = 20
PRESSURE = 9e6  # Pa
VOLUME = 2e-5  # m³ in a cell
FLOW = 0.02  # kg/s
CONDUCTANCE = 4e-3  # kW/K in a cell
WALL = 360.0  # K
INLET = 249.7993  # at 295 K


def dynamics(t: Tensor, h: Tensor, g: Tensor) -> Tensor:
    temperature, density = g.T
    power = -FLOW * h.diff(prepend=h.new_tensor([INLET])) + CONDUCTANCE * (WALL - temperature)
    return power / (density * VOLUME)


def problem() -> asr.Problem:
    """The QoI is the enthalpy at the outlet after 10 s."""
    require("CoolProp", "coolprop")
    return asr.Problem(
        dynamics=dynamics,
        x0=[INLET] * CELLS,
        t_span=(0.0, 10.0),
        inputs=lambda t, h: h[:, None],  # a row for each cell
        domain=[(240.0, 520.0)],
        qoi=asr.QoI(terminal=lambda h: h[-1]),
        state_names=[f"enthalpy_{i}" for i in range(CELLS)],
        input_names=["enthalpy"],
        output_names=["temperature", "density"],
    )


def truth(z: np.ndarray) -> list[float]:
    lookup = require("CoolProp.CoolProp", "coolprop").PropsSI
    return [lookup(name, "Hmass", 1e3 * z[0], "P", PRESSURE, "CO2") for name in ("T", "Dmass")]
