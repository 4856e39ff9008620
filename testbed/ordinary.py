"""Small problems with what engineers' models ordinarily have: decades, settings, labels and jumps.

Each function returns a problem and its true g. The constants are invented, and in SI units.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd
import torch
from torch import Tensor

import adaptsurr as asr

ProblemAndTruth = tuple[asr.Problem, Callable]
END_TIME = asr.QoI(running=lambda t, x, g: 1.0)

_GRAVITY = 9.81  # m/s²
_DRAG_FACTOR = 0.01  # 1/m: the falling body's ½ ρ A / m
_ATMOSPHERE = 101325  # Pa


def _first_state(x: Tensor) -> Tensor:
    return x[0]


def arrhenius() -> ProblemAndTruth:
    """An output over decades: the time until half of an exothermic reactant is gone."""
    adiabatic_rise = 300  # K
    activation_temperature = 12000  # K
    problem = asr.Problem(
        lambda t, x, g: torch.stack([-g[0] * x[0], adiabatic_rise * g[0] * x[0]]),
        x0=[1, 400],
        t_span=(0, 200),
        inputs=lambda t, x: x[1:],
        domain=[(300, 1000)],
        qoi=END_TIME,
        event=lambda t, x: x[0] - 0.5,
    )
    return problem, lambda z: 1e10 * np.exp(-activation_temperature / z[0])


def arrhenius_stiff() -> ProblemAndTruth:
    """The same, with the implicit solver."""
    problem, truth = arrhenius()
    return replace(problem, stiff=True), truth


def pump() -> ProblemAndTruth:
    """An input over decades: the time to pump down from 1e5 to 0.01."""
    problem = asr.Problem(
        lambda t, p, g: -g * p,
        x0=[1e5],
        t_span=(0, 40),
        inputs=lambda t, p: p,
        domain=[(1e-3, 1e5)],
        qoi=END_TIME,
        event=lambda t, p: p[0] - 0.01,
    )
    return problem, lambda z: 1 + 2 * np.exp(-(np.log10(z[0]) ** 2))


def flaps() -> ProblemAndTruth:
    """A whole-number input: the setting of the flaps, which goes up every four seconds."""
    drag_by_setting = {0: 0.3, 1: 0.5, 2: 0.9, 3: 1.2}
    problem = asr.Problem(
        lambda t, v, g: -0.002 * g * v**2,
        x0=[60],
        t_span=(0, 12),
        inputs=lambda t, v: torch.stack([v[0], torch.floor(t / 4)]),
        domain=[(0, 80), (0, 3)],
        qoi=asr.QoI(_first_state),
        breakpoints=[4, 8],
    )
    return problem, lambda z: drag_by_setting[z[1]] * (1 + 0.002 * z[0])


def labelled() -> ProblemAndTruth:
    """Outputs in a Series, in another order than their names."""

    def dynamics(t: Tensor, x: Tensor, g: Tensor) -> Tensor:
        v, angle = x
        area_factor = 0.02  # 1/m: the glider's ½ ρ A / m
        lift, drag = g
        return torch.stack(
            [-_GRAVITY * angle.sin() - area_factor * drag * v**2, area_factor * lift * v - _GRAVITY * angle.cos() / v]
        )

    problem = asr.Problem(
        dynamics,
        x0=[30, 0],
        t_span=(0, 2),
        inputs=lambda t, x: x[:1],
        domain=[(5, 60)],
        qoi=asr.QoI(_first_state),
        output_names=["cl", "cd"],
    )
    return problem, lambda z: pd.Series({"cd": 0.1 + 0.05 * np.tanh((z[0] - 25) / 10), "cl": 0.8 + 0.002 * z[0]})


def mirrored(direction: float = -1) -> ProblemAndTruth:
    """g is even but for a bump, so the two directions have the same answer until the bump is seen."""
    problem = asr.Problem(
        lambda t, x, g: g,
        x0=[0],
        t_span=(0, 1),
        inputs=lambda t, x: direction * t[None],
        domain=[(-1, 1)],
        qoi=asr.QoI(_first_state),
    )
    return problem, lambda z: 1 + z[0] ** 2 + 0.5 * np.exp(-(((z[0] + 0.6) / 0.1) ** 2))


def van_der_pol() -> ProblemAndTruth:
    """A smooth oscillator."""
    problem = asr.Problem(
        lambda t, x, g: torch.stack([x[1], g[0]]),
        x0=[2, 0],
        t_span=(0, 5),
        inputs=lambda t, x: x,
        domain=[(-3, 3), (-4, 4)],
        qoi=asr.QoI(_first_state),
    )
    return problem, lambda z: (1 - z[0] ** 2) * z[1] - z[0]


def _fall(dynamics: Callable) -> ProblemAndTruth:
    """A fall with the drag coefficient g. The four that follow write the same dynamics in awkward ways."""
    problem = asr.Problem(
        dynamics, x0=[500, 0], t_span=(0, 10), inputs=lambda t, x: x[1:], domain=[(0, 80)], qoi=asr.QoI(_first_state)
    )
    return problem, lambda z: 0.5 + 0.2 * np.tanh((z[0] - 25) / 10)


def reused_buffer() -> ProblemAndTruth:
    """The dynamics return the same tensor at every call."""
    rates = torch.zeros(2, dtype=torch.float64)

    def dynamics(t: Tensor, x: Tensor, g: Tensor) -> Tensor:
        rates[0] = -x[1]
        rates[1] = _GRAVITY - _DRAG_FACTOR * g[0] * x[1] ** 2
        return rates

    return _fall(dynamics)


def in_place() -> ProblemAndTruth:
    """The dynamics overwrite their argument."""

    def dynamics(t: Tensor, x: Tensor, g: Tensor) -> Tensor:
        x[0] = -x[1]
        x[1] = _GRAVITY - _DRAG_FACTOR * g[0] * x[0] ** 2
        return x

    return _fall(dynamics)


def own_jacobian() -> ProblemAndTruth:
    """The dynamics call autograd's `jacobian`."""

    def dynamics(t: Tensor, x: Tensor, g: Tensor) -> Tensor:
        gravity = torch.autograd.functional.jacobian(lambda h: _GRAVITY * h, x[0])
        return torch.stack([-x[1], gravity - _DRAG_FACTOR * g[0] * x[1] ** 2])

    return _fall(dynamics)


def own_gradient() -> ProblemAndTruth:
    """The dynamics call autograd's `grad`."""

    def dynamics(t: Tensor, x: Tensor, g: Tensor) -> Tensor:
        height = x[0].detach().requires_grad_()
        (gravity,) = torch.autograd.grad(_GRAVITY * height, height)
        return torch.stack([-x[1], gravity - _DRAG_FACTOR * g[0] * x[1] ** 2])

    return _fall(dynamics)


def boiling() -> ProblemAndTruth:
    """A jump: the heat capacity of water at 1 atm, from CoolProp."""
    from CoolProp.CoolProp import PropsSI

    heating = 1e4  # W/kg
    problem = asr.Problem(
        lambda t, x, g: heating / g,
        x0=[300],
        t_span=(0, 100),
        inputs=lambda t, x: x,
        domain=[(280, 500)],
        qoi=END_TIME,
        event=lambda t, x: x[0] - 450,
        input_names=["T"],
        output_names=["cp"],
    )
    return problem, lambda z: PropsSI("C", "T", z[0], "P", _ATMOSPHERE, "Water")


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
ORDINARY = {build.__name__: build for build in ANSWERS}
