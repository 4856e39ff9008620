"""A reactor whose rate comes from a solver for diffusion and reaction in a catalyst pellet, on a mesh of any size."""

import numpy as np
import torch
from scipy.integrate import solve_ivp
from scipy.linalg import solve_banded

import adaptsurr as asr

DOMAIN = [(0.0, 1.0), (0.5, 2.5)]  # concentration and temperature, both without dimension
_SATURATION = 30.0
_NEWTON_STEPS = 30  # from the start below, enough for rounding over the whole domain


def mean_rate(z: np.ndarray, cells: int) -> float:
    """Solve c'' = k c / (1 + K c) in a slab, with c'(0) = 0 and c(1) given, and return the flux into it."""
    surface, temperature = z
    k = 40 * np.exp(4 - 4 / temperature)
    h = 1 / cells
    second_difference = np.array([[1.0], [-2.0], [1.0]]).repeat(cells, 1)
    second_difference[1, [0, -1]] = -1, -3
    c = np.zeros(cells)  # the rate is concave, so Newton's method rises steadily from here
    for _ in range(_NEWTON_STEPS):
        rate = k * c / (1 + _SATURATION * c)
        residual = np.diff(np.r_[c[0], c, 2 * surface - c[-1]], 2) - h * h * rate
        jacobian = second_difference.copy()
        jacobian[1] -= h * h * k / (1 + _SATURATION * c) ** 2
        c = c - solve_banded((1, 1), jacobian, residual)
    return np.mean(k * c / (1 + _SATURATION * c))


def conditions(t: torch.Tensor, c: torch.Tensor) -> torch.Tensor:
    return torch.stack([c[0], 1.1 + 0.5 * torch.sin(8 * t)])


def reactor(costs: dict[str, float]) -> asr.Problem:
    """The reactant is used up while the temperature swings. The rate is the sum of terms with these names and costs."""
    return asr.Problem(
        lambda t, c, g: -0.1 * sum(g.values()),
        x0=[1.0],
        t_span=(0, 2),
        qoi=asr.QoI(terminal=lambda c: c[0]),
        terms={name: asr.Term(conditions, DOMAIN, cost=cost) for name, cost in costs.items()},
    )


def final_concentration(cells: int) -> float:
    """Return the reactor's answer by SciPy, with the solver at every step."""

    def rate(t: float, c: np.ndarray) -> float:
        return -0.1 * mean_rate(conditions(torch.tensor(t), torch.tensor(c)).numpy(), cells)

    return solve_ivp(rate, (0, 2), [1.0], rtol=1e-6, atol=1e-9).y[0, -1]
