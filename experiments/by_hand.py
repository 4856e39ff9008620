"""The QoI bound of the paper's three problems at size 0.01, as a SciPy user would write it.

One solve forward, then one of the adjoint and the bound backward, with Jacobians by the complex step.
"""

import numpy as np
from scipy.integrate import solve_ivp

SIZE = 0.01


def _zermelo_g(t: float, x: np.ndarray) -> tuple:
    cubic = (x[:1] - 2) ** 3
    return 2 + 10 * x[:1] - cubic, cubic


def _zermelo(t: float, x: np.ndarray, g: np.ndarray) -> list:
    heading = (1 - 2 * t) * np.pi / 3
    east, north = np.cos(heading) + g[0] * x[1], np.sin(heading) + 0 * x[1]
    return [east, north, np.sqrt(east**2 + north**2)]


def _hypersonic_g(t: float, x: np.ndarray) -> tuple:
    alpha = np.radians(10 - t / 500) + 0 * x[0]
    return np.array([-0.04 + 0.8 * alpha, 0.012 - 0.01 * alpha + 0.6 * alpha**2]), np.array([alpha, -(alpha**2)])


def _hypersonic(t: float, x: np.ndarray, g: np.ndarray) -> list:
    _, h, v, angle = x
    lift, drag = g * 500 * 1.225 / 120 * np.exp(-0.14 * h) * v**2
    gravity, sin, cos = 3.986e5 / (6371 + h) ** 2, np.sin(angle), np.cos(angle)
    return [v * cos, v * sin, -drag - gravity * sin, (lift - gravity * cos) / v + v * cos / (6371 + h), v * cos]


def _neuron_g(t: float, x: np.ndarray) -> tuple:
    v = x[0] + 65
    opening = [0.01 * (10 - v) / np.expm1(1 - v / 10), 0.1 * (25 - v) / np.expm1(2.5 - v / 10), 0.07 * np.exp(-v / 20)]
    g = np.array([*opening, 0.125 * np.exp(-v / 80), 4 * np.exp(-v / 18), 1 / (np.exp(3 - v / 10) + 1)])
    return g, (g.T * [0.5, -0.2, -0.3, 0.5, -0.3, -0.2]).T


def _neuron(t: float, x: np.ndarray, g: np.ndarray) -> list:
    v, n, m, h = x
    sodium = 120 * m**3 * h * (50 - v)
    return [sodium - 36 * n**4 * (v + 77) - 0.3 * (v + 54.387) + 10, *(g[:3] - (g[:3] + g[3:]) * x[1:]), sodium]


_AT_REST = _neuron_g(0, np.array([-65.0]))[0]
# (f, l), then (g, δg), x0 and tf. Every QoI is written as a running cost.
_PROBLEMS = {
    "zermelo": (_zermelo, _zermelo_g, [0, 0], 1),
    "hypersonic": (_hypersonic, _hypersonic_g, [0, 80, 5, np.radians(-5)], 2000),
    "hodgkin_huxley": (_neuron, _neuron_g, [-65, *(_AT_REST[:3] / (_AT_REST[:3] + _AT_REST[3:]))], 50),
}


def bound(name: str, rtol: float) -> float:
    rates, parts, x0, tf = _PROBLEMS[name]
    n_x, n_g = len(x0), len(parts(0, np.array(x0))[0])
    steps, options = 1e-30j * np.eye(n_x + n_g), {"rtol": rtol, "atol": 1e-2 * rtol}

    def forward(t: float, x: np.ndarray) -> list:
        g, change = parts(t, x)
        return rates(t, x, g + SIZE * change)[:n_x]

    path = solve_ivp(forward, (0, tf), x0, dense_output=True, **options).sol

    def backward(t: float, y: np.ndarray) -> np.ndarray:
        x = path(t)[:, None] + steps[:n_x]
        g, change = parts(t, x)
        row = np.append(y[:n_x], 1) @ np.imag(rates(t, x, g + SIZE * change + steps[n_x:])) * 1e30
        return -np.append(row[:n_x], abs(row[n_x:]) @ abs(SIZE * change[:, 0].real))

    return solve_ivp(backward, (tf, 0), np.zeros(n_x + 1), **options).y[-1, -1]
