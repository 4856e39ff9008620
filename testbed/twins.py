"""Five bundled problems as a SciPy user would write them, beside their torch versions.

Each private function returns the fields of the `Problem` that NumPy needs written anew. The equations and constants
are those of the bundled problem. `experiments.numpy_twins` compares the two versions.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

import adaptsurr as asr
from adaptsurr.problems import hodgkin_huxley, robertson, rocket, tube, zermelo

Array = np.ndarray

_GRAVITY = 9.81  # m/s²
_SEA_LEVEL_DENSITY = 1.225  # kg/m³
_SCALE_HEIGHT = 8500  # m
_SEA_LEVEL_SOUND_SPEED = 340.3  # m/s
_SOUND_SPEED_LAPSE = 0.004  # m/s for each metre of height


def _zermelo() -> dict:
    def dynamics(t: float, x: Array, g: Array) -> list:
        heading = (1 - 2 * t) * np.pi / 3
        return [np.cos(heading) + g[0] * x[1], np.sin(heading)]

    return {"dynamics": dynamics, "qoi": asr.QoI(running=lambda t, x, g: np.hypot(*dynamics(t, x, g)))}


def _hodgkin_huxley() -> dict:
    """Each current is a conductance in mS/cm² times the distance in mV from its reversal potential."""

    def sodium(t: float, x: Array, g: Array) -> float:
        return 120 * x[2] ** 3 * x[3] * (50 - x[0])

    def dynamics(t: float, x: Array, g: Array) -> list:
        potassium = 36 * x[1] ** 4 * (x[0] + 77)
        leak = 0.3 * (x[0] + 54.387)
        gate_rates = g[:3] - (g[:3] + g[3:]) * x[1:]
        return [sodium(t, x, g) - potassium - leak + hodgkin_huxley.CURRENT, *gate_rates]

    return {"dynamics": dynamics, "qoi": asr.QoI(running=sodium)}


def _rocket() -> dict:
    def drag(t: float, x: Array, g: Array) -> float:
        pressure = 0.5 * _SEA_LEVEL_DENSITY * np.exp(-x[0] / _SCALE_HEIGHT) * x[1] * abs(x[1])
        return pressure * (rocket.BODY * g[0] + x[3])

    def dynamics(t: float, x: Array, g: Array) -> list:
        thrust = rocket.THRUST if t < rocket.BURN_TIME else 0.0
        return [x[1], (thrust - drag(t, x, g)) / x[2] - _GRAVITY, -thrust / rocket.EXHAUST_SPEED, 0.0]

    return {
        "dynamics": dynamics,
        "inputs": lambda t, x: [abs(x[1]) / (_SEA_LEVEL_SOUND_SPEED - _SOUND_SPEED_LAPSE * x[0]), x[0]],
        "qoi": rocket.problem().qoi | {"load": asr.Peak(lambda t, x, g: abs(drag(t, x, g)))},
    }


def _tube() -> dict:
    cooling_rate = 2
    adiabatic_rise = 70  # K

    def dynamics(t: float, x: Array, g: Array) -> Array:
        cells = len(g)
        c = x[:cells]
        temperature = x[cells:]
        rate = g[:, 0]
        inflow = cells * (np.concatenate([[tube.FEED], c[:-1]]) - c)
        heat_inflow = cells * (np.concatenate([[tube.WALL], temperature[:-1]]) - temperature)
        return np.concatenate(
            [inflow - rate, heat_inflow + cooling_rate * (tube.WALL - temperature) + adiabatic_rise * rate]
        )

    return {"dynamics": dynamics}


def _robertson() -> dict:
    reverse_rate = 1e4
    fast_rate = 3e7

    def dynamics(t: float, x: Array, g: Array) -> list:
        first = g[0] * x[0] - reverse_rate * x[1] * x[2]
        second = fast_rate * x[1] ** 2
        return [-first, first - second, second]

    return {"dynamics": dynamics, "inputs": lambda t, x: [robertson.TEMPERATURE(t), x[2]]}


TWINS: dict[str, tuple] = {
    "zermelo": (zermelo, _zermelo),
    "hodgkin_huxley": (hodgkin_huxley, _hodgkin_huxley),
    "robertson": (robertson, _robertson),
    "rocket": (rocket, _rocket),
    "tube": (tube, _tube),
}


def twins(name: str) -> tuple[asr.Problem, asr.Problem, Callable]:
    """Return the problem in torch, the same in NumPy, and their true g."""
    module, changes = TWINS[name]
    return module.problem(), replace(module.problem(), arrays="numpy", **changes()), module.truth


def bounds(problem: asr.Problem, model: asr.Model) -> Array:
    """Return the bound of each answer, with its error of integration."""
    analysis = asr.analyze(problem, model)
    return np.asarray(analysis.qoi_bound + analysis.integration_error)
