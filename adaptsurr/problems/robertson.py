"""Robertson's stiff kinetics, A → B → C, heated on a ramp. g is the slow step's rate constant, which is invented."""

import numpy as np
import torch
from torch import Tensor

import adaptsurr as asr

TEMPERATURE = asr.Control([0, 40, 100], [300, 340, 340], kind="linear")  # K, against s


def dynamics(t: Tensor, x: Tensor, g: Tensor) -> Tensor:
    a, b, c = x.unbind()
    first, second = g[0] * a - 1e4 * b * c, 3e7 * b * b
    return torch.stack([-first, first - second, second])


def problem() -> asr.Problem:
    """The QoI is the share of C after 100 s."""
    return asr.Problem(
        dynamics=dynamics,
        x0=[1.0, 0.0, 0.0],
        t_span=(0.0, 100.0),
        inputs=lambda t, x: torch.stack([TEMPERATURE(t), x[2]]),
        domain=[(290.0, 350.0), (0.0, 1.0)],
        qoi=asr.QoI(terminal=lambda x: x[2]),
        breakpoints=TEMPERATURE.breakpoints,
        stiff=True,
        state_names=["A", "B", "C"],
        input_names=["temperature", "C"],
        output_names=["rate_constant"],
    )


def truth(z: np.ndarray) -> float:
    """Arrhenius's law, with inhibition by the product."""
    temperature, product = z
    return 0.04 * np.exp(4000 * (1 / 300 - 1 / temperature)) / (1 + 2 * product)
