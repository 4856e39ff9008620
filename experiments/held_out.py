"""Problems that no setting of adaptsurr was tuned on. Their equations are textbook forms with invented constants."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

import adaptsurr as asr

Case = tuple[asr.Problem, Callable]


def reactor() -> Case:
    """A cooled batch reactor, A → B → C. Three inputs, two Langmuir-Hinshelwood rates. The QoI is the yield of B."""

    def dynamics(t: Tensor, x: Tensor, g: Tensor) -> Tensor:
        return torch.stack([-g[0], g[0] - g[1], 60 * g[0] + 25 * g[1] - 0.4 * (x[2] - 330)])

    def truth(z: np.ndarray) -> list[float]:
        a, b, temperature = z
        free = 1 / (1 + 1.5 * a + 0.7 * b)
        heat = 1 / 340 - 1 / temperature
        return [1.1 * np.exp(4500 * heat) * a * free**2, 0.12 * np.exp(6000 * heat) * b * free]

    domain = [(0.0, 1.1), (0.0, 1.0), (310.0, 390.0)]
    return asr.Problem(dynamics, [1, 0, 325], (0, 10), lambda t, x: x, domain, asr.QoI(lambda x: x[1])), truth


def battery() -> Case:
    """A cell under a varying load. Four inputs: charge, temperature, current and film. The QoI is the energy."""

    def current(t: Tensor) -> Tensor:
        return 3 + 1.5 * torch.sin(t / 250)

    def dynamics(t: Tensor, x: Tensor, g: Tensor) -> Tensor:
        heating = (current(t) * g[1] - 0.04 * (x[1] - 278)) / 45
        return torch.stack([-current(t) / 9000, heating, 2e-4 * g[1] * (1 - x[2])])

    def truth(z: np.ndarray) -> list[float]:
        charge, temperature, amperes, film = z
        rest = 3.4 + 0.7 * charge - 0.5 * np.exp(-12 * charge) + 0.04 * np.sin(7 * charge)
        exchange = 2 * np.exp(3500 * (1 / 298 - 1 / temperature)) * np.sqrt(charge * (1.05 - charge))
        loss = 1.72e-4 * temperature * np.arcsinh(amperes / (2 * exchange)) + 0.03 * (1 + 4 * film) * amperes
        return [rest - loss, loss]

    problem = asr.Problem(
        dynamics,
        [0.98, 278, 0],
        (0, 2400),
        lambda t, x: torch.stack([x[0], x[1], current(t), x[2]]),
        [(0.02, 1.0), (270.0, 320.0), (1.0, 5.0), (0.0, 0.3)],
        asr.QoI(running=lambda t, x, g: current(t) * g[0] / 3600),
    )
    return problem, truth


def fermenter() -> Case:
    """Growth inhibited by substrate and product, on a temperature ramp. Five inputs. The QoI is the product."""

    def dynamics(t: Tensor, x: Tensor, g: Tensor) -> Tensor:
        growth = g[0] * x[0]
        return torch.stack([growth, 1.5 - 4 * growth, 1.6 * growth, 2 * (1 - x[3]) - 0.9 * growth])

    def truth(z: np.ndarray) -> float:
        cells, substrate, product, oxygen, temperature = z
        feed = substrate / (2 + substrate + substrate**2 / 90) * oxygen / (0.15 + oxygen)
        return 0.5 * feed * np.exp(-product / 25 - ((temperature - 33) / 9) ** 2) * (1 - cells / 30)

    problem = asr.Problem(
        dynamics,
        [0.5, 25, 0, 1],
        (0, 14),
        lambda t, x: torch.cat([x, (28 + 0.7 * t)[None]]),
        [(0.0, 15.0), (0.5, 40.0), (0.0, 25.0), (0.1, 1.0), (25.0, 40.0)],
        asr.QoI(lambda x: x[2]),
    )
    return problem, truth


def brake() -> Case:
    """A disc brake. Two inputs, and rough: friction is a table in speed that starts to fade at one temperature."""

    def dynamics(t: Tensor, x: Tensor, g: Tensor) -> Tensor:
        return torch.stack([-9 * g[0] - 4e-4 * x[0] ** 2, 5.5 * g[0] * x[0] - 0.02 * (x[1] - 20), x[0]])

    def truth(z: np.ndarray) -> float:
        speed, temperature = z
        table = np.interp(speed, [0, 12, 25, 38, 50, 70], [0.48, 0.43, 0.40, 0.39, 0.35, 0.33])
        return table * (1 - 8e-4 * max(temperature - 620, 0))

    domain = [(0.0, 70.0), (20.0, 1200.0)]
    return asr.Problem(dynamics, [60, 80, 0], (0, 13), lambda t, x: x[:2], domain, asr.QoI(lambda x: x[2])), truth


def predator() -> Case:
    """Two cycles of predator and prey, with a crowded feeding rate. Two inputs. The QoI is the total eaten."""

    def dynamics(t: Tensor, x: Tensor, g: Tensor) -> Tensor:
        eaten = g[0] * x[0] * x[1]
        return torch.stack([x[0] * (1 - x[0] / 8) - eaten, 0.6 * eaten - 0.45 * x[1]])

    def truth(z: np.ndarray) -> float:
        return 1.2 / (1 + 0.35 * z[0] + 0.15 * z[1])

    qoi = asr.QoI(running=lambda t, x, g: g[0] * x[0] * x[1])
    return asr.Problem(dynamics, [3, 0.7], (0, 25), lambda t, x: x, [(0.0, 8.0), (0.0, 6.0)], qoi), truth


HELD_OUT = {case.__name__: case for case in (reactor, battery, fermenter, brake, predator)}
