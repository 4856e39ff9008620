"""A spiking neuron, whose six gate rates depend on the voltage (Cangelosi and Heinkenschloss, SM2). Units: mV, ms."""

import numpy as np
import torch
from torch import Tensor

import adaptsurr as asr

REST = -65.0
CURRENT = 10.0  # µA/cm²
_SHARES = torch.tensor([0.5, -0.2, -0.3, 0.5, -0.3, -0.2], dtype=torch.float64)


def sodium_current(x: Tensor) -> Tensor:
    voltage, _, m, h = x.unbind()
    return 120 * m**3 * h * (50 - voltage)


def dynamics(t: Tensor, x: Tensor, g: Tensor) -> Tensor:
    voltage, gates, opening, closing = x[:1], x[1:], g[:3], g[3:]
    current = sodium_current(x) - 36 * x[1] ** 4 * (voltage + 77) - 0.3 * (voltage + 54.387) + CURRENT
    return torch.cat([current, opening - (opening + closing) * gates])


def problem() -> asr.Problem:
    """The QoI is the sodium charge that flows in 50 ms. The gates start at their steady state."""
    opening, closing = g(torch.tensor([REST], dtype=torch.float64)).split(3)
    return asr.Problem(
        dynamics=dynamics,
        x0=[REST, *(opening / (opening + closing))],
        t_span=(0.0, 50.0),
        inputs=lambda t, x: x[:1],
        domain=[(-90.0, 60.0)],
        qoi=asr.QoI(running=lambda t, x, g: sodium_current(x)),
        state_names=["V", "n", "m", "h"],
        input_names=["V"],
        output_names=["alpha_n", "alpha_m", "alpha_h", "beta_n", "beta_m", "beta_h"],
    )


# Every rate is a factor times a function of one exponent, (offset − V) / width.
_OFFSET = REST + torch.tensor([10, 25, 0, 0, 0, 30], dtype=torch.float64)
_WIDTH = torch.tensor([10, 10, 20, 80, 18, 10], dtype=torch.float64)
_FACTOR = torch.tensor([0.1, 1, 0.07, 0.125, 4, 1], dtype=torch.float64)


def g(z: Tensor) -> Tensor:
    u = (_OFFSET - z) / _WIDTH
    return _FACTOR * torch.cat([_u_over_expm1(u[:2]), torch.exp(u[2:5]), torch.sigmoid(-u[5:])])


def _u_over_expm1(u: Tensor) -> Tensor:
    """The series takes over at 0/0. The other branch must be harmless there too, or its gradient is NaN."""
    small = u.abs() < 1e-3
    safe = torch.where(small, 1.0, u)
    return torch.where(small, 1 + u * (u / 12 - 0.5), safe / torch.expm1(safe))


def truth(z: np.ndarray) -> np.ndarray:
    return g(torch.tensor(z)).numpy()


def perturbation(z: Tensor) -> Tensor:
    return _SHARES * g(z)


def perturbed(size: float) -> asr.Approximation:
    factor = 1 + size * _SHARES
    return asr.Approximation(lambda z: factor * g(z), lambda z: (size * perturbation(z)).abs())
