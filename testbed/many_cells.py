"""`tube` and `slab` with a model whose error is known, for us and as a SciPy user would write them. And `column`."""

from collections.abc import Callable

import numpy as np
import torch
from scipy.integrate import solve_ivp, trapezoid
from scipy.sparse import diags_array

import adaptsurr as asr
from adaptsurr.problems import tube

SIZE = 0.01  # ε over |g|


def tube_model(scale: float = 1.0) -> asr.Approximation:
    def rate(z: torch.Tensor) -> torch.Tensor:
        return scale * 3 * torch.exp(4000 * (1 / 340 - 1 / z[1])) * z[0] / (1 + z[0]) ** 2

    return asr.Approximation(rate, lambda z: SIZE * rate(z).abs())


def slab(cells: int) -> asr.Problem:
    """T_t = (g(T) T_x)_x by finite volumes, with g at the left face of each cell. The QoI is T on the right."""

    def faces(t: torch.Tensor, x: torch.Tensor) -> torch.Tensor:
        return torch.cat([x.new_ones(1), (x[1:] + x[:-1]) / 2])[:, None]

    def dynamics(t: torch.Tensor, x: torch.Tensor, g: torch.Tensor) -> torch.Tensor:
        flux = g[:, 0] * x.diff(prepend=2 - x[:1])
        return cells**2 * flux.diff(append=x.new_zeros(1))

    return asr.Problem(dynamics, np.zeros(cells), (0, 0.3), faces, [(0, 1)], asr.QoI(lambda x: x[-1]), stiff=True)


def slab_model(scale: float = 1.0) -> asr.Approximation:
    def conductivity(z: torch.Tensor) -> torch.Tensor:
        return scale * (1 + 0.8 * torch.sin(3 * z))

    return asr.Approximation(conductivity, lambda z: SIZE * conductivity(z))


def column(cells: int = 50) -> tuple[asr.Problem, Callable]:
    """Adsorption in a packed column, in SI units. No speed-up was tuned on it.

    Each cell has a concentration and a loading, and g is the rate of uptake. The QoI is the amount that is held.
    """
    speed, length, dispersion, feed, capacity, packing = 2e-3, 0.2, 4e-6, 12.0, 0.05, 600.0
    width = length / cells

    def dynamics(t: torch.Tensor, x: torch.Tensor, g: torch.Tensor) -> torch.Tensor:
        c, uptake = x[:cells], g[:, 0]
        between = speed * c[:-1] - dispersion * c.diff() / width
        flux = torch.cat([c.new_tensor([speed * feed]), between, speed * c[-1:]])
        return torch.cat([-flux.diff() / width - packing * uptake, uptake])

    def truth(z: np.ndarray) -> float:
        c, loading = z
        return 0.04 * (1 + loading / capacity) * (capacity * 0.3 * c / (1 + 0.3 * c + 0.004 * c**2) - loading)

    held = asr.QoI(lambda x: packing * width * x[cells:].sum())
    domain = [(0.0, 15.0), (0.0, capacity)]
    x0, linear = (
        np.zeros(2 * cells),
        ["linear", "linear"],
    )  # early surrogates are very poor on a logarithm of empty cells
    return asr.Problem(
        dynamics, x0, (0, 240), lambda t, x: x.reshape(2, cells).T, domain, held, input_scales=linear
    ), truth


def tube_by_hand(n: int) -> tuple[float, float]:
    """The QoI and its bound, by RK45 forwards and backwards with derivatives worked out on paper."""

    def forward(t: float, x: np.ndarray) -> np.ndarray:
        c, heat = x[:n], x[n:]
        g = tube.truth((c, heat))
        return np.append(-n * np.diff(c, prepend=1) - g, -n * np.diff(heat, prepend=330) + 2 * (330 - heat) + 70 * g)

    path = solve_ivp(forward, (0, 2), np.repeat([0.0, 330.0], n), rtol=1e-6, atol=1e-8, dense_output=True).sol

    def backward(t: float, y: np.ndarray) -> np.ndarray:
        (c, heat), (by_c, by_heat) = path(t).reshape(2, n), y[:-1].reshape(2, n)
        arrhenius, w = 3 * np.exp(4000 * (1 / 340 - 1 / heat)), 70 * by_heat - by_c
        g = arrhenius * c / (1 + c) ** 2
        first = n * np.diff(by_c, append=0) + w * arrhenius * (1 - c) / (1 + c) ** 3
        second = n * np.diff(by_heat, append=0) - 2 * by_heat + w * g * 4000 / heat**2
        return -np.concatenate([first, second, [SIZE * np.abs(w * g).sum()]])

    final = np.arange(2 * n + 1) == n - 1
    return path(2)[n - 1], solve_ivp(backward, (2, 0), 1.0 * final, rtol=1e-5, atol=1e-9, t_eval=[0]).y[-1, -1]


def slab_by_hand(n: int) -> tuple[float, float]:
    """The same by BDF, given the sparsity. The bound is a quadrature on its steps, since its row would be dense."""
    sparsity = diags_array([1.0, 1.0, 1.0], offsets=[-1, 0, 1], shape=(n, n))
    options = {"method": "BDF", "jac_sparsity": sparsity, "atol": 1e-8}

    def at_faces(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return np.append(1, (x[1:] + x[:-1]) / 2), np.diff(x, prepend=2 - x[0])

    def forward(t: float, x: np.ndarray) -> np.ndarray:
        z, rise = at_faces(x)
        return n**2 * np.diff((1 + 0.8 * np.sin(3 * z)) * rise, append=0)

    path = solve_ivp(forward, (0, 0.3), np.zeros(n), rtol=1e-6, dense_output=True, **options).sol

    def backward(t: float, y: np.ndarray) -> np.ndarray:
        (z, rise), by_flux = at_faces(path(t)), -(n**2) * np.diff(y, prepend=0)
        by_rise, by_z = by_flux * (1 + 0.8 * np.sin(3 * z)), by_flux * rise * 1.2 * np.cos(3 * z)
        by_rise[0], by_z[0] = 2 * by_rise[0], 0
        return np.diff(by_rise, append=0) - by_z - np.append(by_z[1:], 0)

    adjoint = solve_ivp(backward, (0.3, 0), 1.0 * (np.arange(n) == n - 1), rtol=1e-5, **options)
    density = []
    for t, y in zip(adjoint.t, adjoint.y.T, strict=True):
        z, rise = at_faces(path(t))
        density.append(SIZE * np.abs(n**2 * np.diff(y, prepend=0) * rise * (1 + 0.8 * np.sin(3 * z))).sum())
    return path(0.3)[-1], -trapezoid(density, adjoint.t)
