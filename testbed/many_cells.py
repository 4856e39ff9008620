"""Discretised PDEs, in which g is called at every cell.

The bundled `tube` and the `slab` each have a model whose error bound is known, and their QoI and bound as a SciPy user
would compute them. The `column` is a problem to refine.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from scipy.integrate import solve_ivp, trapezoid
from scipy.sparse import diags_array
from torch import Tensor

import adaptsurr as asr
from adaptsurr.problems import tube

SIZE = 0.01  # ε over |g|

# The constants of the bundled tube, whose time is in residence times.
_TUBE_DURATION = 2
_WALL_TEMPERATURE = 330.0  # K, which is also the feed's
_COOLING_RATE = 2
_ADIABATIC_RISE = 70  # K
_ACTIVATION_TEMPERATURE = 4000  # K
_REFERENCE_TEMPERATURE = 340  # K
_REFERENCE_RATE = 3

_SLAB_DURATION = 0.3

# Of the solves by hand. Tighter ones would give better references, and flatter us in comparisons of time.
_FORWARD_RTOL = 1e-6
_BACKWARD_RTOL = 1e-5


def _rate_constant(math: Any, temperature: Any, scale: float = 1.0) -> Any:
    """Return Arrhenius's factor of the tube's reaction, in `math`, which is NumPy or torch."""
    return scale * _REFERENCE_RATE * math.exp(_ACTIVATION_TEMPERATURE * (1 / _REFERENCE_TEMPERATURE - 1 / temperature))


def _conductivity(math: Any, temperature: Any) -> Any:
    return 1 + 0.8 * math.sin(3 * temperature)


def tube_model(scale: float = 1.0) -> asr.Approximation:
    """Return `scale` times the tube's true rate, with ε = SIZE |g|."""

    def rate(z: Tensor) -> Tensor:
        return _rate_constant(torch, z[1], scale) * z[0] / (1 + z[0]) ** 2

    return asr.Approximation(rate, lambda z: SIZE * rate(z).abs())


def slab(cells: int) -> asr.Problem:
    """Return T_t = (g(T) T_x)_x by finite volumes, with g at the left face of each cell.

    The left side is held at T = 1, and the right is insulated. The QoI is T on the right.
    """

    def face_temperatures(t: Tensor, x: Tensor) -> Tensor:
        return torch.cat([x.new_ones(1), (x[1:] + x[:-1]) / 2])[:, None]

    def dynamics(t: Tensor, x: Tensor, g: Tensor) -> Tensor:
        ghost_cell = 2 - x[:1]
        flux = g[:, 0] * x.diff(prepend=ghost_cell)
        return cells**2 * flux.diff(append=x.new_zeros(1))

    return asr.Problem(
        dynamics,
        x0=np.zeros(cells),
        t_span=(0, _SLAB_DURATION),
        inputs=face_temperatures,
        domain=[(0, 1)],
        qoi=asr.QoI(lambda x: x[-1]),
        stiff=True,
    )


def slab_model(scale: float = 1.0) -> asr.Approximation:
    """Return `scale` times the slab's conductivity, with ε = SIZE g."""

    def conductivity(z: Tensor) -> Tensor:
        return scale * _conductivity(torch, z)

    return asr.Approximation(conductivity, lambda z: SIZE * conductivity(z))


def column(cells: int = 50) -> tuple[asr.Problem, Callable]:
    """Return adsorption in a packed column, and its true g. No speed-up was tuned on it.

    Each cell has a concentration and a loading, and g is the rate of uptake. The QoI is the amount that is held.
    """
    speed = 2e-3  # m/s
    length = 0.2  # m
    dispersion = 4e-6  # m²/s
    feed = 12.0  # mol/m³
    capacity = 0.05  # mol/kg
    packing = 600.0  # kg/m³
    width = length / cells

    def dynamics(t: Tensor, x: Tensor, g: Tensor) -> Tensor:
        concentration = x[:cells]
        uptake = g[:, 0]
        between_cells = speed * concentration[:-1] - dispersion * concentration.diff() / width
        flux = torch.cat([concentration.new_tensor([speed * feed]), between_cells, speed * concentration[-1:]])
        return torch.cat([-flux.diff() / width - packing * uptake, uptake])

    def truth(z: np.ndarray) -> float:
        concentration, loading = z
        equilibrium = capacity * 0.3 * concentration / (1 + 0.3 * concentration + 0.004 * concentration**2)
        transfer_rate = 0.04 * (1 + loading / capacity)
        return transfer_rate * (equilibrium - loading)

    problem = asr.Problem(
        dynamics,
        x0=np.zeros(2 * cells),
        t_span=(0, 240),
        inputs=lambda t, x: x.reshape(2, cells).T,
        domain=[(0.0, 15.0), (0.0, capacity)],
        qoi=asr.QoI(lambda x: packing * width * x[cells:].sum()),
        input_scales=["linear", "linear"],  # early surrogates are very poor on a logarithm of empty cells
    )
    return problem, truth


def tube_by_hand(cells: int) -> tuple[float, float]:
    """Return the tube's QoI and its bound, by RK45 forwards and backwards with derivatives worked out on paper."""

    def forward(t: float, x: np.ndarray) -> np.ndarray:
        c, temperature = x.reshape(2, cells)
        g = tube.truth((c, temperature))
        inflow = -cells * np.diff(c, prepend=1)
        heat_inflow = -cells * np.diff(temperature, prepend=_WALL_TEMPERATURE)
        cooling = _COOLING_RATE * (_WALL_TEMPERATURE - temperature)
        return np.append(inflow - g, heat_inflow + cooling + _ADIABATIC_RISE * g)

    x0 = np.repeat([0.0, _WALL_TEMPERATURE], cells)
    path = solve_ivp(forward, (0, _TUBE_DURATION), x0, rtol=_FORWARD_RTOL, atol=1e-8, dense_output=True).sol

    def backward(t: float, adjoint_and_bound: np.ndarray) -> np.ndarray:
        c, temperature = path(t).reshape(2, cells)
        c_adjoint, heat_adjoint = adjoint_and_bound[:-1].reshape(2, cells)
        rate_constant = _rate_constant(np, temperature)
        g = rate_constant * c / (1 + c) ** 2
        w = _ADIABATIC_RISE * heat_adjoint - c_adjoint
        by_c = cells * np.diff(c_adjoint, append=0) + w * rate_constant * (1 - c) / (1 + c) ** 3
        by_transport = cells * np.diff(heat_adjoint, append=0) - _COOLING_RATE * heat_adjoint
        by_temperature = by_transport + w * g * _ACTIVATION_TEMPERATURE / temperature**2
        return -np.concatenate([by_c, by_temperature, [SIZE * np.abs(w * g).sum()]])

    outlet = cells - 1
    final = np.zeros(2 * cells + 1)
    final[outlet] = 1
    adjoint = solve_ivp(backward, (_TUBE_DURATION, 0), final, rtol=_BACKWARD_RTOL, atol=1e-9, t_eval=[0])
    return path(_TUBE_DURATION)[outlet], adjoint.y[-1, -1]


def slab_by_hand(cells: int) -> tuple[float, float]:
    """Return the slab's QoI and its bound, by BDF with the Jacobian's sparsity given.

    The bound is a quadrature on the adjoint's steps, since as a state its row of the Jacobian would be dense.
    """
    sparsity = diags_array([1.0, 1.0, 1.0], offsets=[-1, 0, 1], shape=(cells, cells))
    options = {"method": "BDF", "jac_sparsity": sparsity, "atol": 1e-8}

    def at_faces(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the temperature at each cell's left face, and its rise across that face."""
        return np.append(1, (x[1:] + x[:-1]) / 2), np.diff(x, prepend=2 - x[0])

    def forward(t: float, x: np.ndarray) -> np.ndarray:
        z, rise = at_faces(x)
        return cells**2 * np.diff(_conductivity(np, z) * rise, append=0)

    path = solve_ivp(
        forward, (0, _SLAB_DURATION), np.zeros(cells), rtol=_FORWARD_RTOL, dense_output=True, **options
    ).sol

    def backward(t: float, adjoint: np.ndarray) -> np.ndarray:
        z, rise = at_faces(path(t))
        by_flux = -(cells**2) * np.diff(adjoint, prepend=0)
        by_rise = by_flux * _conductivity(np, z)
        by_neighbour = by_flux * rise * 1.2 * np.cos(3 * z)  # half of g', since a face is the mean of two cells
        # The first face has a fixed temperature, and its ghost cell doubles the rise.
        by_rise[0] *= 2
        by_neighbour[0] = 0
        return np.diff(by_rise, append=0) - by_neighbour - np.append(by_neighbour[1:], 0)

    def bound_density(t: float, adjoint: np.ndarray) -> float:
        z, rise = at_faces(path(t))
        w = cells**2 * np.diff(adjoint, prepend=0) * rise
        return SIZE * np.abs(w * _conductivity(np, z)).sum()

    final = np.zeros(cells)
    final[-1] = 1
    solution = solve_ivp(backward, (_SLAB_DURATION, 0), final, rtol=_BACKWARD_RTOL, **options)
    densities = [bound_density(t, adjoint) for t, adjoint in zip(solution.t, solution.y.T, strict=True)]
    return path(_SLAB_DURATION)[-1], -trapezoid(densities, solution.t)
