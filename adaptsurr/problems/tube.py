"""A tubular reactor, as a row of cells. g is the reaction rate, and one surrogate serves every cell."""

from functools import partial

import numpy as np
import torch
from torch import Tensor

import adaptsurr as asr

FEED = 1.0
WALL = 330.0  # K, and the temperature of the feed


def dynamics(t: Tensor, x: Tensor, g: Tensor, cells: int) -> Tensor:
    c, temperature = x[:cells], x[cells:]
    rate = g[:, 0]  # a row for each cell
    inflow = -cells * c.diff(prepend=c.new_tensor([FEED]))
    heat_inflow = -cells * temperature.diff(prepend=c.new_tensor([WALL]))
    return torch.cat([inflow - rate, heat_inflow + 2 * (WALL - temperature) + 70 * rate])


def problem(cells: int = 50) -> asr.Problem:
    """The QoI is the final concentration at the outlet."""
    return asr.Problem(
        dynamics=partial(dynamics, cells=cells),
        x0=[0.0] * cells + [WALL] * cells,
        t_span=(0.0, 2.0),
        inputs=lambda t, x: x.reshape(2, cells).T,  # (cells, 2)
        domain=[(0.0, 1.0), (300.0, 420.0)],
        qoi=asr.QoI(terminal=lambda x: x[cells - 1]),
        state_names=[f"{name}_{i}" for name in ("concentration", "temperature") for i in range(cells)],
        input_names=["concentration", "temperature"],
        output_names=["rate"],
    )


def truth(z: np.ndarray) -> float:
    c, temperature = z
    return 3 * np.exp(4000 * (1 / 340 - 1 / temperature)) * c / (1 + c) ** 2
