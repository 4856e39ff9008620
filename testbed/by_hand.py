"""The QoI bound of the paper's three problems, as a SciPy user would write it.

The model is g + SIZE δg, and its error bound is ε = SIZE |δg|. One solve goes forward. A second goes backward, for the
adjoint −λ' = f_xᵀ λ + l_x and the bound ∫ |f_gᵀ λ + l_g|ᵀ ε dt. Jacobians are by the complex step (Squire and Trapp,
1998), so every formula takes columns of complex states. The constants are those of the bundled problems.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.integrate import solve_ivp

SIZE = 0.01  # of the perturbation
_COMPLEX_STEP = 1e-30  # nothing is subtracted, so it can be small enough to leave no truncation error
_ATOL_OVER_RTOL = 1e-2

_EARTH_RADIUS = 6371  # km
_GRAVITATIONAL_PARAMETER = 3.986e5  # km³/s²
_SEA_LEVEL_DENSITY = 1.225  # kg/m³
_DENSITY_DECAY = 0.14  # 1/km
_MASS_PER_AREA = 120  # kg/m²
_HALF_KILOMETRE = 500  # m: the ½ of the dynamic pressure, times the metres in a kilometre

_RESTING_VOLTAGE = -65.0  # mV
_RATE_ERRORS = [0.5, -0.2, -0.3, 0.5, -0.3, -0.2]  # δg over g


class _HandProblem(NamedTuple):
    rates: Callable  # of (t, x, g): f, and then the running cost l, as which every QoI is written
    g_and_perturbation: Callable  # of (t, x)
    x0: list[float]
    final_time: float


def _zermelo_g(t: float, x: np.ndarray) -> tuple:
    cubic = (x[:1] - 2) ** 3
    return 2 + 10 * x[:1] - cubic, cubic


def _zermelo_rates(t: float, x: np.ndarray, g: np.ndarray) -> list:
    heading = (1 - 2 * t) * np.pi / 3
    east = np.cos(heading) + g[0] * x[1]
    north = np.sin(heading) + 0 * x[1]  # with an entry for each column of states
    return [east, north, np.sqrt(east**2 + north**2)]


def _hypersonic_g(t: float, x: np.ndarray) -> tuple:
    alpha = np.radians(10 - t / 500) + 0 * x[0]  # with an entry for each column of states
    lift_coefficient = -0.04 + 0.8 * alpha
    drag_coefficient = 0.012 - 0.01 * alpha + 0.6 * alpha**2
    return np.array([lift_coefficient, drag_coefficient]), np.array([alpha, -(alpha**2)])


def _hypersonic_rates(t: float, x: np.ndarray, g: np.ndarray) -> list:
    _, altitude, speed, path_angle = x
    at_sea_level = g * _HALF_KILOMETRE * _SEA_LEVEL_DENSITY / _MASS_PER_AREA
    lift, drag = at_sea_level * np.exp(-_DENSITY_DECAY * altitude) * speed**2
    radius = _EARTH_RADIUS + altitude
    gravity = _GRAVITATIONAL_PARAMETER / radius**2
    sin = np.sin(path_angle)
    cos = np.cos(path_angle)
    ground_speed = speed * cos
    turn_rate = (lift - gravity * cos) / speed + ground_speed / radius
    return [ground_speed, speed * sin, -drag - gravity * sin, turn_rate, ground_speed]


def _neuron_g(t: float, x: np.ndarray) -> tuple:
    """Return Hodgkin and Huxley's opening and then closing rates of the gates n, m and h, in 1/ms, and their δg."""
    v = x[0] - _RESTING_VOLTAGE
    opening = [0.01 * (10 - v) / np.expm1(1 - v / 10), 0.1 * (25 - v) / np.expm1(2.5 - v / 10), 0.07 * np.exp(-v / 20)]
    closing = [0.125 * np.exp(-v / 80), 4 * np.exp(-v / 18), 1 / (np.exp(3 - v / 10) + 1)]
    g = np.array([*opening, *closing])
    return g, (g.T * _RATE_ERRORS).T


def _neuron_rates(t: float, x: np.ndarray, g: np.ndarray) -> list:
    """Each current, in µA/cm², is a conductance in mS/cm² times the distance in mV from its reversal potential."""
    v, n, m, h = x
    sodium = 120 * m**3 * h * (50 - v)
    potassium = 36 * n**4 * (v + 77)
    leak = 0.3 * (v + 54.387)
    applied = 10
    gate_rates = g[:3] - (g[:3] + g[3:]) * x[1:]
    return [sodium - potassium - leak + applied, *gate_rates, sodium]


def _neuron_at_rest() -> list[float]:
    g, _ = _neuron_g(0, np.array([_RESTING_VOLTAGE]))
    return [_RESTING_VOLTAGE, *(g[:3] / (g[:3] + g[3:]))]


_PROBLEMS = {
    "zermelo": _HandProblem(_zermelo_rates, _zermelo_g, x0=[0, 0], final_time=1),
    "hypersonic": _HandProblem(_hypersonic_rates, _hypersonic_g, x0=[0, 80, 5, np.radians(-5)], final_time=2000),
    "hodgkin_huxley": _HandProblem(_neuron_rates, _neuron_g, x0=_neuron_at_rest(), final_time=50),
}


def qoi_bound(name: str, rtol: float) -> float:
    """Return the bound of the problem of this name, with both solves at the tolerance `rtol`."""
    rates, g_and_perturbation, x0, final_time = _PROBLEMS[name]
    first_g, _ = g_and_perturbation(0, np.array(x0))
    n_x = len(x0)
    steps = 1j * _COMPLEX_STEP * np.eye(n_x + len(first_g))  # a column for each state, and then for each output of g
    tolerances = {"rtol": rtol, "atol": _ATOL_OVER_RTOL * rtol}

    def forward(t: float, x: np.ndarray) -> list:
        g, perturbation = g_and_perturbation(t, x)
        return rates(t, x, g + SIZE * perturbation)[:n_x]

    path = solve_ivp(forward, (0, final_time), x0, dense_output=True, **tolerances).sol

    def backward(t: float, adjoint_and_bound: np.ndarray) -> np.ndarray:
        x = path(t)[:, None] + steps[:n_x]
        g, perturbation = g_and_perturbation(t, x)
        stepped_rates = rates(t, x, g + SIZE * perturbation + steps[n_x:])
        gradient = np.append(adjoint_and_bound[:n_x], 1) @ np.imag(stepped_rates) / _COMPLEX_STEP
        epsilon = abs(SIZE * perturbation[:, 0].real)
        return -np.append(gradient[:n_x], abs(gradient[n_x:]) @ epsilon)

    return solve_ivp(backward, (final_time, 0), np.zeros(n_x + 1), **tolerances).y[-1, -1]
