"""Random problems that are made to fool an error bound. A seed picks one trait of each sort, and all the constants.

Each ODE is written for a rate r of order one and for coordinates u that cross about [0, 1]. The scales then disguise
them as the output and the inputs of g.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

import adaptsurr as asr
from testbed.reference import direct_solve

KINDS = ("decay", "runaway", "oscillator", "stiff", "event")
INPUT_SCALES = ("linear", "decades", "offset", "whole")
OUTPUT_SCALES = ("linear", "decades", "sign-changing", "near zero")
# What is added to a smooth g, as a function of the signed distance from a random plane through the trajectory.
FEATURES: dict[str, Callable] = {
    "smooth": lambda s: np.sin(6 * s),
    "kink": lambda s: 2 * abs(s),
    "ramp": lambda s: 4 * max(s, 0) ** 1.5,
    "front": lambda s: np.tanh(25 * s),
    "bump": lambda s: np.exp(-((s / 0.1) ** 2)),
    "ripple": lambda s: 0.05 * np.sin(40 * s),
    "jump": lambda s: float(s > 0),
}
_SETTINGS = 3  # of a whole input, each held for an equal time


class Awkward(NamedTuple):
    problem: asr.Problem
    truth: Callable
    answer: float
    traits: dict[str, Any]


@dataclass(frozen=True)
class _Ode:
    rates: Callable  # of (x, r)
    progress: Callable  # the first coordinate, of x
    x0: list[float]
    duration: float  # about how long it runs
    fields: dict[str, Any]  # the rest of the Problem


def awkward(seed: int, kind: str = "") -> Awkward:
    """A draw is thrown away only if the direct solve fails, as when the trajectory slides along a jump.

    The kind "cells" comes only when it is asked for.
    """
    rng = np.random.default_rng([seed, *b"awkward"])
    traits = {
        "kind": str(rng.choice(KINDS)),
        "inputs": [str(rng.choice(INPUT_SCALES[: 4 if i == 1 else 3])) for i in range(rng.integers(1, 4))],
        "output": str(rng.choice(OUTPUT_SCALES)),
        "feature": str(rng.choice(list(FEATURES))),
        "width": max(1.05, 10 ** rng.uniform(-0.3, 2)),
    }
    traits["kind"] = kind or traits["kind"]
    while True:
        with suppress(RuntimeError):
            return _compose(traits, rng)


def _compose(traits: dict[str, Any], rng: np.random.Generator) -> Awkward:
    ode, n_z = _ode(traits["kind"], rng), len(traits["inputs"])
    turns, whole = rng.uniform(1, 4, 2) / ode.duration, "whole" in traits["inputs"]
    disguises = [_input(scale, rng) for scale in traits["inputs"]]
    encode, decode = _output(traits["output"], traits["kind"] == "runaway", rng)
    switches = [k * ode.duration / _SETTINGS for k in range(1, _SETTINGS)] if whole else []

    def inputs(t: Tensor, x: Tensor) -> Tensor:
        first = ode.progress(x)
        setting = sum((t >= switch).double() for switch in switches) / (_SETTINGS - 1)
        second = setting if whole else 0.5 + 0.4 * torch.sin(turns[0] * t + first)
        u = first, second, 0.5 + 0.4 * torch.cos(turns[1] * t)
        z = [to_z(coordinate) for (to_z, _), coordinate in zip(disguises, u, strict=False)]
        return torch.stack(torch.broadcast_tensors(*z), -1)

    def coordinates(z: np.ndarray) -> np.ndarray:
        return np.array([to_u(value) for (_, to_u), value in zip(disguises, z, strict=True)])

    def dynamics(t: Tensor, x: Tensor, g: Tensor) -> Tensor:
        return ode.rates(x, decode(g[..., 0], ode.progress(x)))

    problem = asr.Problem(dynamics, ode.x0, inputs=inputs, breakpoints=switches, **ode.fields)
    waves, normal = rng.normal(size=(2, n_z)) * 1.5, rng.normal(size=n_z)
    size, centre = 0.0, np.zeros(n_z)

    def truth(z: np.ndarray) -> float:
        u = coordinates(z)
        feature = FEATURES[traits["feature"]]((u - centre) @ normal / np.linalg.norm(normal))
        return encode(0.3 * np.sin(waves @ u + 1).sum() + size * feature, u[0])

    pilot = _solve(problem, truth, 1e-4)[1]
    size, centre = 10 ** rng.uniform(-1.5, -0.3), coordinates(pilot[int(rng.uniform(0.1, 0.9) * len(pilot))])
    answer, path = _solve(problem, truth, 1e-9)
    domain = [_widened(z, scale, traits["width"], rng) for z, scale in zip(path.T, traits["inputs"], strict=True)]
    return Awkward(replace(problem, domain=domain), truth, answer, traits)


def _ode(kind: str, rng: np.random.Generator) -> _Ode:
    k, end_time = rng.uniform(1, 3), asr.QoI(running=lambda t, x, g: 1.0)
    if kind == "decay":
        fields: dict[str, Any] = {"t_span": (0, k), "qoi": asr.QoI(lambda x: x[0])}
        return _Ode(lambda x, r: -r * x, lambda x: 1 - x[0], [1.0], k, fields)
    if kind == "runaway":
        fields = {"t_span": (0, 20), "qoi": end_time, "event": lambda t, x: x[0] - 0.1}
        return _Ode(lambda x, r: -r * x, lambda x: (1 - x[0]) / 0.9, [1.0], 0.25, fields)
    if kind == "oscillator":
        fields = {"t_span": (0, 3 * k), "qoi": asr.QoI(lambda x: x[0], lambda t, x, g: x[0] ** 2 + 0.3)}
        return _Ode(
            lambda x, r: torch.stack([x[1], -r * x[0] - 0.2 * x[1]]), lambda x: (1 + x[0]) / 2, [1, 0], 3 * k, fields
        )
    if kind == "cells":
        n = int(rng.integers(3, 9)) if rng.random() < 0.7 else 45
        fields, feed = {"t_span": (0, k), "qoi": asr.QoI(lambda x: x[-1])}, torch.ones(1, dtype=torch.float64)
        return _Ode(lambda x, r: -n * x.diff(prepend=feed) - r * x, lambda x: 1 - x, [0.5] * n, k, fields)
    if kind == "stiff":
        fast = 10 ** rng.uniform(3, 6)
        fields = {"t_span": (0, k), "qoi": asr.QoI(lambda x: x[0]), "stiff": True}
        return _Ode(
            lambda x, r: torch.stack([-x[1], fast * (r * x[0] - x[1])]), lambda x: 1 - x[0], [1.0, 0.0], k, fields
        )
    fields = {"t_span": (0, 30), "qoi": end_time, "event": lambda t, x: x[0]}
    return _Ode(lambda x, r: torch.stack([-x[1], 1 - 0.6 * r * x[1] ** 2]), lambda x: x[1], [k / 2, 0], k, fields)


def _input(scale: str, rng: np.random.Generator) -> tuple[Callable, Callable]:
    """From u to z in torch, and back in NumPy."""
    unit, decades = 10 ** rng.uniform(-4, 5), rng.uniform(3, 8) * rng.choice([-1, 1])
    if scale == "decades":
        return lambda u: unit * 10 ** (decades * u), lambda z: np.log10(z / unit + 1e-30) / decades
    if scale == "whole":  # a look-up, which fails on anything between
        settings = {k: k / (_SETTINGS - 1) for k in range(_SETTINGS + 1)}
        return lambda u: u * (_SETTINGS - 1), settings.__getitem__
    offset = 10 ** rng.uniform(2, 5) if scale == "offset" else rng.uniform(-1, 1)
    return lambda u: unit * (offset + u), lambda z: z / unit - offset


def _output(scale: str, runaway: bool, rng: np.random.Generator) -> tuple[Callable, Callable]:
    """From a signal s of order ½ to g in NumPy, and from g to the rate in torch. Both take the first coordinate."""
    unit, heating = 10 ** rng.uniform(-6, 6) * rng.choice([-1, 1, 1]), rng.uniform(3, 8) * runaway
    if scale == "decades":
        growth = rng.uniform(8, 20)
        return (
            lambda s, u: unit * np.exp(3 * growth * np.tanh(u / 3) + np.clip(s, -20, 20)),
            lambda g, u: g / unit * torch.exp(3 * (heating - growth) * torch.tanh(u / 3)),
        )
    encode, rate = {
        "linear": (lambda s: 1.3 + s, lambda y: y),
        "sign-changing": (lambda s: s, lambda y: 1.3 + y),
        "near zero": (lambda s: s**2 + 1e-9, lambda y: 0.7 + 2 * y),
    }[scale]
    return lambda s, u: unit * encode(s), lambda g, u: rate(g / unit) * torch.exp(3 * heating * torch.tanh(u / 3))


def _solve(problem: asr.Problem, truth: Callable, rtol: float) -> tuple[float, np.ndarray]:
    """The answer, and the inputs at even times. DOP853's long steps could miss a narrow feature."""
    with np.errstate(all="ignore"):
        answer, solution = direct_solve(
            problem, truth, method="Radau" if problem.stiff else "RK45", rtol=rtol, most_calls=30_000
        )
    if not solution.success or (problem.event and solution.status != 1):
        raise RuntimeError("the solve fails, or its event never fires")
    t = torch.linspace(0, solution.t[-1], 400, dtype=torch.float64)
    x = torch.tensor(solution.sol(t.numpy()).T[:, : len(problem.x0)])
    return float(answer), torch.vmap(problem.inputs)(t, x).flatten(0, -2).numpy()


def _widened(z: np.ndarray, scale: str, width: float, rng: np.random.Generator) -> tuple[float, float]:
    low, high, below = z.min(), z.max(), rng.uniform(0.2, 0.8)
    if scale == "whole":
        return 0, _SETTINGS
    if scale == "decades":
        return (0 if below < 0.5 else low / (1.5 * width)), high * 1.5 * width
    spare = (width - 1) * (high - low)
    return low - below * spare, high + (1 - below) * spare
