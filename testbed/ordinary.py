"""Small problems with what engineers' models ordinarily have: decades, settings, labels and jumps."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd
import torch
from torch import Tensor

import adaptsurr as asr

Case = tuple[asr.Problem, Callable]
END_TIME = asr.QoI(running=lambda t, x, g: 1.0)


def first(x: Tensor) -> Tensor:
    return x[0]


def arrhenius() -> Case:
    """An output over decades: the time until half of an exothermic reactant is gone."""
    problem = asr.Problem(
        lambda t, x, g: torch.stack([-g[0] * x[0], 300 * g[0] * x[0]]),
        [1, 400],
        (0, 200),
        lambda t, x: x[1:],
        [(300, 1000)],
        END_TIME,
        event=lambda t, x: x[0] - 0.5,
    )
    return problem, lambda z: 1e10 * np.exp(-12000 / z[0])


def arrhenius_stiff() -> Case:
    problem, truth = arrhenius()
    return replace(problem, stiff=True), truth


def pump() -> Case:
    """An input over decades: the time to pump down from 1e5 to 0.01."""
    problem = asr.Problem(
        lambda t, p, g: -g * p, [1e5], (0, 40), lambda t, p: p, [(1e-3, 1e5)], END_TIME, event=lambda t, p: p[0] - 0.01
    )
    return problem, lambda z: 1 + 2 * np.exp(-(np.log10(z[0]) ** 2))


def flaps() -> Case:
    """A whole-number input."""
    problem = asr.Problem(
        lambda t, v, g: -0.002 * g * v**2,
        [60],
        (0, 12),
        lambda t, v: torch.stack([v[0], torch.floor(t / 4)]),
        [(0, 80), (0, 3)],
        asr.QoI(first),
        breakpoints=[4, 8],
    )
    return problem, lambda z: {0: 0.3, 1: 0.5, 2: 0.9, 3: 1.2}[z[1]] * (1 + 0.002 * z[0])


def labelled() -> Case:
    """Outputs in a Series, in another order than their names."""

    def dynamics(t: Tensor, x: Tensor, g: Tensor) -> Tensor:
        (v, angle), (lift, drag) = x, g
        return torch.stack([-9.81 * angle.sin() - 0.02 * drag * v**2, 0.02 * lift * v - 9.81 * angle.cos() / v])

    problem = asr.Problem(
        dynamics, [30, 0], (0, 2), lambda t, x: x[:1], [(5, 60)], asr.QoI(first), output_names=["cl", "cd"]
    )
    return problem, lambda z: pd.Series({"cd": 0.1 + 0.05 * np.tanh((z[0] - 25) / 10), "cl": 0.8 + 0.002 * z[0]})


def mirrored(direction: float = -1) -> Case:
    """g is even but for a bump, so the two directions have the same answer until the bump is seen."""
    problem = asr.Problem(lambda t, x, g: g, [0], (0, 1), lambda t, x: direction * t[None], [(-1, 1)], asr.QoI(first))
    return problem, lambda z: 1 + z[0] ** 2 + 0.5 * np.exp(-(((z[0] + 0.6) / 0.1) ** 2))


def van_der_pol() -> Case:
    """A smooth oscillator."""
    problem = asr.Problem(
        lambda t, x, g: torch.stack([x[1], g[0]]), [2, 0], (0, 5), lambda t, x: x, [(-3, 3), (-4, 4)], asr.QoI(first)
    )
    return problem, lambda z: (1 - z[0] ** 2) * z[1] - z[0]


def fall(dynamics: Callable) -> Case:
    problem = asr.Problem(dynamics, [500, 0], (0, 10), lambda t, x: x[1:], [(0, 80)], asr.QoI(first))
    return problem, lambda z: 0.5 + 0.2 * np.tanh((z[0] - 25) / 10)


def reused_buffer() -> Case:
    rates = torch.zeros(2, dtype=torch.float64)

    def dynamics(t: Tensor, x: Tensor, g: Tensor) -> Tensor:
        rates[0], rates[1] = -x[1], 9.81 - 0.01 * g[0] * x[1] ** 2
        return rates

    return fall(dynamics)


def in_place() -> Case:
    def dynamics(t: Tensor, x: Tensor, g: Tensor) -> Tensor:
        x[0] = -x[1]
        x[1] = 9.81 - 0.01 * g[0] * x[0] ** 2
        return x

    return fall(dynamics)


def own_jacobian() -> Case:
    def dynamics(t: Tensor, x: Tensor, g: Tensor) -> Tensor:
        gravity = torch.autograd.functional.jacobian(lambda h: 9.81 * h, x[0])
        return torch.stack([-x[1], gravity - 0.01 * g[0] * x[1] ** 2])

    return fall(dynamics)


def own_gradient() -> Case:
    def dynamics(t: Tensor, x: Tensor, g: Tensor) -> Tensor:
        height = x[0].detach().requires_grad_()
        (gravity,) = torch.autograd.grad(9.81 * height, height)
        return torch.stack([-x[1], gravity - 0.01 * g[0] * x[1] ** 2])

    return fall(dynamics)


def boiling() -> Case:
    """A jump: the heat capacity of water at 1 atm, from CoolProp."""
    from CoolProp.CoolProp import PropsSI

    problem = asr.Problem(
        lambda t, x, g: 1e4 / g,
        [300],
        (0, 100),
        lambda t, x: x,
        [(280, 500)],
        END_TIME,
        event=lambda t, x: x[0] - 450,
        input_names=["T"],
        output_names=["cp"],
    )
    return problem, lambda z: PropsSI("C", "T", z[0], "P", 101325, "Water")


# The answers are SciPy's with the true g, at a tolerance of 1e-11, or in closed form.
ANSWERS = {
    arrhenius: 53.98574,
    arrhenius_stiff: 53.98574,
    pump: 12.49928,
    flaps: 31.81448,
    labelled: 24.03070,
    mirrored: 4 / 3 + 0.05 * np.pi**0.5,
    van_der_pol: -0.8370775,
    **dict.fromkeys((reused_buffer, in_place, own_jacobian, own_gradient), 212.0771),
    boiling: 46.05256,
}
ORDINARY = {case.__name__: (case, answer) for case, answer in ANSWERS.items()}
