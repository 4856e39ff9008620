"""Random problems that are made to fool an error bound, for tuning. Each name is a family, and each seed a member."""

from collections.abc import Callable

import numpy as np
import torch

import adaptsurr as asr

# What is added to a smooth g, as a function of the signed distance from a random plane.
FEATURES: dict[str, Callable] = {
    "smooth": lambda s: np.sin(6 * s),
    "kink": lambda s: 2 * abs(s),
    "ramp": lambda s: 4 * max(s, 0) ** 1.5,
    "front": lambda s: np.tanh(25 * s),
    "bump": lambda s: np.exp(-((s / 0.1) ** 2)),
    "ripple": lambda s: 0.05 * np.sin(40 * s),
}


def awkward(family: str, seed: int) -> tuple[asr.Problem, Callable]:
    """One state, and one to three inputs that follow a curve through the unit box."""
    rng = np.random.default_rng([seed, *family.encode()])
    n_z = 1 + seed % 3
    turns = torch.tensor(rng.uniform(1, 4, 2))

    def inputs(t: torch.Tensor, x: torch.Tensor) -> torch.Tensor:
        return torch.stack([t, 0.5 + 0.4 * torch.sin(turns[0] * t + x[0]), 0.5 + 0.4 * torch.cos(turns[1] * t)])[:n_z]

    when = torch.tensor(rng.uniform(0.1, 0.9), dtype=torch.float64)
    centre, normal = inputs(when, when[None]).numpy(), rng.normal(size=n_z)
    waves, size = rng.normal(size=(2, n_z)) * 1.5, 10 ** rng.uniform(-1.5, -0.3)

    def truth(z: np.ndarray) -> float:
        distance = (z - centre) @ normal / np.linalg.norm(normal)
        return 1.5 + 0.4 * np.sin(waves @ z + 1).sum() + size * FEATURES[family](distance)

    problem = asr.Problem(lambda t, x, g: g - x, [0.0], (0, 1), inputs, [(0, 1)] * n_z, asr.QoI(lambda x: x[0]))
    return problem, truth
