"""Problems that no setting of adaptsurr was tuned on. Each function returns one, with its true g.

Their equations are textbook forms. The coefficients inside each g are invented, and stand for no real material.
"""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

import adaptsurr as asr

ProblemAndTruth = tuple[asr.Problem, Callable]


def reactor() -> ProblemAndTruth:
    """A cooled batch reactor, A → B → C. Three inputs, two Langmuir-Hinshelwood rates. The QoI is the yield of B."""
    first_heat = 60  # K for each unit of A that reacts
    second_heat = 25  # K for each unit of B that reacts
    cooling_rate = 0.4
    jacket_temperature = 330  # K

    def dynamics(t: Tensor, x: Tensor, g: Tensor) -> Tensor:
        heating = first_heat * g[0] + second_heat * g[1] - cooling_rate * (x[2] - jacket_temperature)
        return torch.stack([-g[0], g[0] - g[1], heating])

    def truth(z: np.ndarray) -> list[float]:
        a, b, temperature = z
        free_sites = 1 / (1 + 1.5 * a + 0.7 * b)
        warmth = 1 / 340 - 1 / temperature
        return [1.1 * np.exp(4500 * warmth) * a * free_sites**2, 0.12 * np.exp(6000 * warmth) * b * free_sites]

    domain = [(0.0, 1.1), (0.0, 1.0), (310.0, 390.0)]
    problem = asr.Problem(
        dynamics, x0=[1, 0, 325], t_span=(0, 10), inputs=lambda t, x: x, domain=domain, qoi=asr.QoI(lambda x: x[1])
    )
    return problem, truth


def battery() -> ProblemAndTruth:
    """A cell under a varying load. Four inputs: charge, temperature, current and film. The QoI is the energy."""
    capacity = 9000  # A s
    heat_capacity = 45  # J/K
    heat_transfer = 0.04  # W/K
    ambient = 278  # K
    film_growth = 2e-4  # 1/(V s)
    seconds_per_hour = 3600

    def current(t: Tensor) -> Tensor:
        return 3 + 1.5 * torch.sin(t / 250)

    def dynamics(t: Tensor, x: Tensor, g: Tensor) -> Tensor:
        heating = (current(t) * g[1] - heat_transfer * (x[1] - ambient)) / heat_capacity
        return torch.stack([-current(t) / capacity, heating, film_growth * g[1] * (1 - x[2])])

    def truth(z: np.ndarray) -> list[float]:
        charge, temperature, amperes, film = z
        open_circuit = 3.4 + 0.7 * charge - 0.5 * np.exp(-12 * charge) + 0.04 * np.sin(7 * charge)
        exchange = 2 * np.exp(3500 * (1 / 298 - 1 / temperature)) * np.sqrt(charge * (1.05 - charge))
        overpotential = 1.72e-4 * temperature * np.arcsinh(amperes / (2 * exchange))  # Butler-Volmer, with 2R/F in V/K
        resistance = 0.03 * (1 + 4 * film)
        loss = overpotential + resistance * amperes
        return [open_circuit - loss, loss]

    problem = asr.Problem(
        dynamics,
        x0=[0.98, ambient, 0],
        t_span=(0, 2400),
        inputs=lambda t, x: torch.stack([x[0], x[1], current(t), x[2]]),
        domain=[(0.02, 1.0), (270.0, 320.0), (1.0, 5.0), (0.0, 0.3)],
        qoi=asr.QoI(running=lambda t, x, g: current(t) * g[0] / seconds_per_hour),
    )
    return problem, truth


def fermenter() -> ProblemAndTruth:
    """Growth inhibited by substrate and product, on a temperature ramp. Five inputs. The QoI is the product."""
    feed_rate = 1.5  # g/(L h)
    aeration_rate = 2  # 1/h
    # Used or made for each unit of growth:
    substrate_use = 4
    product_yield = 1.6
    oxygen_use = 0.9

    def dynamics(t: Tensor, x: Tensor, g: Tensor) -> Tensor:
        growth = g[0] * x[0]
        oxygen_rate = aeration_rate * (1 - x[3]) - oxygen_use * growth
        return torch.stack([growth, feed_rate - substrate_use * growth, product_yield * growth, oxygen_rate])

    def truth(z: np.ndarray) -> float:
        cells, substrate, product, oxygen, temperature = z
        feed = substrate / (2 + substrate + substrate**2 / 90) * oxygen / (0.15 + oxygen)
        return 0.5 * feed * np.exp(-product / 25 - ((temperature - 33) / 9) ** 2) * (1 - cells / 30)

    problem = asr.Problem(
        dynamics,
        x0=[0.5, 25, 0, 1],
        t_span=(0, 14),
        inputs=lambda t, x: torch.cat([x, (28 + 0.7 * t)[None]]),
        domain=[(0.0, 15.0), (0.5, 40.0), (0.0, 25.0), (0.1, 1.0), (25.0, 40.0)],
        qoi=asr.QoI(lambda x: x[2]),
    )
    return problem, truth


def brake() -> ProblemAndTruth:
    """A disc brake. Two inputs, and rough: friction is a table in speed that starts to fade at one temperature."""
    braking = 9  # m/s² at a friction coefficient of one
    air_drag = 4e-4  # 1/m
    heating = 5.5  # K/m at a friction coefficient of one
    cooling_rate = 0.02  # 1/s
    ambient = 20  # °C
    fade_temperature = 620  # °C

    def dynamics(t: Tensor, x: Tensor, g: Tensor) -> Tensor:
        acceleration = -braking * g[0] - air_drag * x[0] ** 2
        warming = heating * g[0] * x[0] - cooling_rate * (x[1] - ambient)
        return torch.stack([acceleration, warming, x[0]])

    def truth(z: np.ndarray) -> float:
        speed, temperature = z
        table = np.interp(speed, [0, 12, 25, 38, 50, 70], [0.48, 0.43, 0.40, 0.39, 0.35, 0.33])
        return table * (1 - 8e-4 * max(temperature - fade_temperature, 0))

    domain = [(0.0, 70.0), (20.0, 1200.0)]
    problem = asr.Problem(
        dynamics, x0=[60, 80, 0], t_span=(0, 13), inputs=lambda t, x: x[:2], domain=domain, qoi=asr.QoI(lambda x: x[2])
    )
    return problem, truth


def predator() -> ProblemAndTruth:
    """Two cycles of predator and prey, with a crowded feeding rate. Two inputs. The QoI is the total eaten."""
    carrying_capacity = 8
    conversion = 0.6  # predators born for each prey eaten
    death_rate = 0.45

    def dynamics(t: Tensor, x: Tensor, g: Tensor) -> Tensor:
        eaten = g[0] * x[0] * x[1]
        return torch.stack([x[0] * (1 - x[0] / carrying_capacity) - eaten, conversion * eaten - death_rate * x[1]])

    def truth(z: np.ndarray) -> float:
        return 1.2 / (1 + 0.35 * z[0] + 0.15 * z[1])

    qoi = asr.QoI(running=lambda t, x, g: g[0] * x[0] * x[1])
    problem = asr.Problem(
        dynamics, x0=[3, 0.7], t_span=(0, 25), inputs=lambda t, x: x, domain=[(0.0, 8.0), (0.0, 6.0)], qoi=qoi
    )
    return problem, truth


HELD_OUT = {case.__name__: case for case in (reactor, battery, fermenter, brake, predator)}
