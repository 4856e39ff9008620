"""A batch reactor, A → B → C. The temperature over time is chosen for the most B. g is the two rates."""

import numpy as np
import torch

import adaptsurr as asr

AIM: dict = {"maximize": "product"}


def problem() -> asr.Problem:
    return asr.Problem(
        dynamics=lambda t, x, g, u: torch.stack([-g[0], g[0] - g[1]]),
        x0=[1.0, 0.0],
        t_span=(0.0, 1.0),
        inputs=lambda t, x, u: torch.cat([x, u]),
        domain=[(0.0, 1.0), (0.0, 1.0), (298.0, 398.0)],
        qoi={"product": asr.At("end", lambda t, x, g, u: x[1])},
        variables={"temperature": asr.Variable(348.0, (298.0, 398.0), control=True)},
        state_names=["a", "b"],
        input_names=["a", "b", "temperature"],
        output_names=["first_rate", "second_rate"],
    )


def truth(z: np.ndarray) -> list[float]:
    a, b, temperature = z
    return [4000 * np.exp(-2500 / temperature) * a**2, 620_000 * np.exp(-5000 / temperature) * b]
