"""Six small plants to optimise, in variables of order one.

Each has a drive d, which may change over time, a design parameter p in [0, 1], and a periodic forcing w in [−1, 1].
More drive gives more production at a cost that is convex in it, so no optimum chatters. The formulas take `math` as
`numpy`, `torch` or `casadi`. Each function draws one plant. The numbers are invented, and without units.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Plant:
    """A system, with the quantities from which an objective and constraints can be made."""

    x0: list[float]
    duration: float
    reversible: bool  # the drive is in [−1, 1], not in [0, 1]
    inputs: Callable  # of (x, d); more drive raises the first
    g: Callable  # of (math, z)
    rates: Callable  # of (x, g, d, p, w)
    production: Callable  # of x
    most_production: Callable  # of (the upper edge of each input, the final time): a bound that no trajectory passes
    end_state: Callable  # of x
    peak_load: Callable  # of (x, g, d); positive
    cost: Callable = lambda g, d: d**2  # an integrand, before the tariff
    production_is_integral: bool = False
    load_is_state: bool = True  # so that no variable changes its value at the start


def vehicle(rng: np.random.Generator) -> Plant:
    """Distance and speed on a rolling road. g is the drag, and p a fairing, which adds mass."""
    linear, cubic, wave = rng.uniform([0.25, 0.1, 1], [0.5, 0.3, 2.5]).tolist()
    return Plant(
        x0=[0.0, 0.2],
        duration=rng.uniform(2.5, 4),
        reversible=True,
        inputs=lambda x, d: [x[1]],
        g=lambda math, z: linear * z[0] + cubic * z[0] ** 3 + 0.05 * math.sin(wave * z[0]),
        rates=lambda x, g, d, p, w: [x[1], (d - (1 - 0.5 * p) * g) / (1 + 0.4 * p**2) + 0.2 * w],
        production=lambda x: x[0],
        most_production=lambda edges, end: edges[0] * end,
        end_state=lambda x: x[1],
        peak_load=lambda x, g, d: x[1],
    )


def tank(rng: np.random.Generator) -> Plant:
    """A heated tank's temperature under a daily cycle. g is its loss, and p stirs, which helps heater and loss."""
    linear, radiant = rng.uniform([0.5, 0.1], [0.9, 0.3]).tolist()
    return Plant(
        x0=[0.2],
        duration=rng.uniform(3, 5),
        reversible=False,
        inputs=lambda x, d: [x[0]],
        g=lambda math, z: linear * z[0] + radiant * (math.exp(1.5 * z[0]) - 1),
        rates=lambda x, g, d, p, w: [(1 + 0.5 * p) * d - (1 + 0.6 * p**2) * g + 0.25 * w],
        production=lambda x: x[0],
        production_is_integral=True,
        most_production=lambda edges, end: edges[0] * end,
        end_state=lambda x: x[0],
        peak_load=lambda x, g, d: x[0] + 0.5 * d,  # the element's temperature
        load_is_state=False,
    )


def pump(rng: np.random.Generator) -> Plant:
    """A reservoir's level, and the volume that it has delivered. g is the pump's flow, and p opens the outlet."""
    saturation, head = rng.uniform([0.6, 0.2], [1.2, 0.5]).tolist()
    return Plant(
        x0=[0.2, 0.0],
        duration=rng.uniform(3, 5),
        reversible=False,
        inputs=lambda x, d: [x[0], d],
        g=lambda math, z: math.tanh(saturation * z[1]) / saturation * math.exp(-head * z[0]),
        rates=lambda x, g, d, p, w: [
            g - (0.4 + 0.4 * p) * (1 + 0.5 * w) * x[0] - 0.3 * p**2 * x[0],
            (0.4 + 0.4 * p) * (1 + 0.5 * w) * x[0],
        ],
        production=lambda x: x[1],
        most_production=lambda edges, end: 0.8 * 1.5 * edges[0] * end,  # the widest outlet, at the most forcing
        end_state=lambda x: x[0],
        peak_load=lambda x, g, d: x[0],
        cost=lambda g, d: 0.3 * d + d**2,
    )


def reactor(rng: np.random.Generator) -> Plant:
    """A stirred reactor's reactant, product and harvest. g is the rate, d heats, and p sets the flow."""
    activity, inhibition, decay = rng.uniform([1, 0.2, 0.2], [2, 0.8, 0.6]).tolist()
    return Plant(
        x0=[1.0, 0.0, 0.0],
        duration=rng.uniform(3, 5),
        reversible=False,
        inputs=lambda x, d: [d, x[0]],
        g=lambda math, z: (0.03 + activity * math.tanh(0.8 * z[0])) * z[1] / (1 + inhibition * z[1]),
        rates=lambda x, g, d, p, w: [
            (0.5 + 0.5 * p) * (1 + 0.5 * w - x[0]) - g,
            g - (0.5 + 0.5 * p + decay * d**2) * x[1],
            (0.5 + 0.5 * p) * x[1],
        ],
        production=lambda x: x[2],
        most_production=lambda edges, end: 1 + 1.5 * end,  # the first charge and all the feed
        end_state=lambda x: x[0],
        peak_load=lambda x, g, d: g,  # the heat released
        load_is_state=False,
    )


def oscillator(rng: np.random.Generator) -> Plant:
    """A mass on a hardening spring, for under half a swing. g is the spring and damper, and p a lever."""
    stiffness, hardening, damping = rng.uniform([0.5, 0.05, 0.2], [0.8, 0.2, 0.5]).tolist()
    return Plant(
        x0=[0.0, 0.1],
        duration=rng.uniform(1.8, 2.4),
        reversible=True,
        inputs=lambda x, d: [x[1], x[0]],
        g=lambda math, z: stiffness * z[1] + hardening * z[1] ** 3 + damping * math.tanh(z[0]),
        rates=lambda x, g, d, p, w: [x[1], (1 + 0.5 * p) * d - (1 + 0.6 * p**2) * g + 0.2 * w],
        production=lambda x: x[0],
        most_production=lambda edges, end: edges[0] * end,
        end_state=lambda x: x[1],
        peak_load=lambda x, g, d: x[1],
    )


def motor(rng: np.random.Generator) -> Plant:
    """A motor's current, speed, angle and temperature. g is the load's torque, d the voltage, and p the field."""
    viscous, fan, response = rng.uniform([0.2, 0.1, 2], [0.4, 0.3, 4]).tolist()
    return Plant(
        x0=[0.0, 0.1, 0.0, 0.2],
        duration=rng.uniform(2.5, 4),
        reversible=True,
        inputs=lambda x, d: [x[1]],
        g=lambda math, z: viscous * math.tanh(2 * z[0]) + fan * z[0] ** 3,
        rates=lambda x, g, d, p, w: [
            response * (d - x[0] - (0.2 + 0.3 * p) * x[1]),
            (1 + 0.6 * p) * x[0] - g + 0.2 * w,
            x[1],
            2 * x[0] ** 2 + 0.1 * p**2 - 0.5 * x[3],
        ],
        production=lambda x: x[2],
        most_production=lambda edges, end: edges[0] * end,
        end_state=lambda x: x[1],
        peak_load=lambda x, g, d: x[3],
    )


PLANTS = {plant.__name__: plant for plant in (vehicle, tank, pump, reactor, oscillator, motor)}
