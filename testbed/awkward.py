"""Random problems that are made to fool an error bound. A seed picks one trait of each sort, and all the constants.

Each ODE is written for a rate r of order one, and for coordinates u that cross about [0, 1]. The true g is a smooth
signal of u plus a feature, such as a kink. Scales then disguise the signal as g's output, and u as its inputs z.
The numbers are arbitrary: they only set the ranges from which problems are drawn.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

import adaptsurr as asr
from testbed.generated import GeneratedProblem, random_stream
from testbed.reference import direct_solve

KINDS = ("decay", "runaway", "oscillator", "stiff", "event")
CONTINUOUS_SCALES = ("linear", "decades", "offset")
INPUT_SCALES = (*CONTINUOUS_SCALES, "whole")
OUTPUT_SCALES = ("linear", "decades", "sign-changing", "near zero")
# What is added to a smooth g, as a function of the signed distance s from a random plane through the trajectory.
FEATURES: dict[str, Callable] = {
    "smooth": lambda s: np.sin(6 * s),
    "kink": lambda s: 2 * abs(s),
    "ramp": lambda s: 4 * max(s, 0) ** 1.5,
    "front": lambda s: np.tanh(25 * s),
    "bump": lambda s: np.exp(-((s / 0.1) ** 2)),
    "ripple": lambda s: 0.05 * np.sin(40 * s),
    "jump": lambda s: float(s > 0),
}

_SETTINGS = 3  # of a whole-number input, each held for an equal time
_LEAST_WIDTH = 1.05  # of the domain over the path's extent, so that the path does not touch its edges
_PILOT_RTOL = 1e-4  # the pilot solve only places the feature
_REFERENCE_RTOL = 1e-9  # far below the tolerances that the studies ask for
_MOST_CALLS = 30_000  # a solve that needs more is taken to slide along a jump
_PATH_SAMPLES = 400  # from which the domain and the feature's place are taken
_LOG_GUARD = 1e-30  # keeps the logarithm finite where a domain over decades starts at zero
_LARGEST_EXPONENT = 20  # keeps exp(signal) finite far from the path, where a feature may be large
_END_TIME = asr.QoI(running=lambda t, x, g: 1.0)


@dataclass(frozen=True)
class _Ode:
    rates: Callable  # of (x, r)
    progress: Callable  # the first coordinate, as a function of x
    x0: list[float]
    duration: float  # about how long it runs
    fields: dict[str, Any]  # the rest of the Problem


class _InputScale(NamedTuple):
    to_input: Callable  # from u to z, in torch
    to_coordinate: Callable  # from z to u, in NumPy


class _OutputScale(NamedTuple):
    to_g: Callable  # of (a signal of order ½, the first coordinate), in NumPy
    to_rate: Callable  # of (g, the first coordinate), in torch


@dataclass(frozen=True)
class _Truth:
    """The true g: two plane waves in u, plus a feature about the plane through `centre` with this `normal`."""

    input_scales: list[_InputScale]
    output_scale: _OutputScale
    wave_vectors: np.ndarray  # (2, n_z)
    feature: Callable
    feature_size: float
    normal: np.ndarray
    centre: np.ndarray

    def coordinates(self, z: np.ndarray) -> np.ndarray:
        return np.array([scale.to_coordinate(value) for scale, value in zip(self.input_scales, z, strict=True)])

    def __call__(self, z: np.ndarray) -> float:
        u = self.coordinates(z)
        distance = (u - self.centre) @ self.normal / np.linalg.norm(self.normal)
        smooth = 0.3 * np.sin(self.wave_vectors @ u + 1).sum()
        return self.output_scale.to_g(smooth + self.feature_size * self.feature(distance), u[0])


def awkward(seed: int, kind: str = "") -> GeneratedProblem:
    """Return the seed's problem. `kind` overrides the drawn one, and is the only way to get the kind "cells".

    A draw is thrown away only if the direct solve fails, as when the trajectory slides along a jump.
    """
    rng = random_stream(seed, b"awkward")
    traits = _draw_traits(rng)
    if kind:
        traits["kind"] = kind
    while True:
        with suppress(RuntimeError):
            return _draw_problem(traits, rng)


def _draw_traits(rng: np.random.Generator) -> dict[str, Any]:
    kind = str(rng.choice(KINDS))
    n_z = rng.integers(1, 4)
    choices = [CONTINUOUS_SCALES, INPUT_SCALES, CONTINUOUS_SCALES]  # only the second input may be a whole number
    return {
        "kind": kind,
        "inputs": [str(rng.choice(scales)) for scales in choices[:n_z]],
        "output": str(rng.choice(OUTPUT_SCALES)),
        "feature": str(rng.choice(list(FEATURES))),
        "width": max(_LEAST_WIDTH, 10 ** rng.uniform(-0.3, 2)),
    }


def _draw_problem(traits: dict[str, Any], rng: np.random.Generator) -> GeneratedProblem:
    n_z = len(traits["inputs"])
    ode = _draw_ode(traits["kind"], rng)
    frequencies = rng.uniform(1, 4, 2) / ode.duration
    input_scales = [_draw_input_scale(scale, rng) for scale in traits["inputs"]]
    output_scale = _draw_output_scale(traits["output"], traits["kind"] == "runaway", rng)
    problem = _disguised_problem(ode, frequencies, input_scales, output_scale, "whole" in traits["inputs"])

    featureless = _Truth(
        input_scales,
        output_scale,
        wave_vectors=rng.normal(size=(2, n_z)) * 1.5,
        feature=FEATURES[traits["feature"]],
        feature_size=0.0,
        normal=rng.normal(size=n_z),
        centre=np.zeros(n_z),
    )
    _, pilot_path = _solve(problem, featureless, _PILOT_RTOL)
    feature_size = 10 ** rng.uniform(-1.5, -0.3)
    on_path = pilot_path[int(rng.uniform(0.1, 0.9) * len(pilot_path))]
    truth = replace(featureless, feature_size=feature_size, centre=featureless.coordinates(on_path))

    answer, path = _solve(problem, truth, _REFERENCE_RTOL)
    domain = [_draw_edges(z, scale, traits["width"], rng) for z, scale in zip(path.T, traits["inputs"], strict=True)]
    return GeneratedProblem(replace(problem, domain=domain), truth, answer, traits)


def _disguised_problem(
    ode: _Ode, frequencies: np.ndarray, input_scales: list[_InputScale], output_scale: _OutputScale, has_settings: bool
) -> asr.Problem:
    """Return the problem, as yet without a domain. Its later coordinates swing in time, or step through settings."""
    switches = [k * ode.duration / _SETTINGS for k in range(1, _SETTINGS)] if has_settings else []

    def inputs(t: Tensor, x: Tensor) -> Tensor:
        first = ode.progress(x)
        if has_settings:
            second = sum((t >= switch).double() for switch in switches) / (_SETTINGS - 1)
        else:
            second = 0.5 + 0.4 * torch.sin(frequencies[0] * t + first)
        third = 0.5 + 0.4 * torch.cos(frequencies[1] * t)
        z = [scale.to_input(u) for scale, u in zip(input_scales, (first, second, third), strict=False)]
        return torch.stack(torch.broadcast_tensors(*z), -1)

    def dynamics(t: Tensor, x: Tensor, g: Tensor) -> Tensor:
        return ode.rates(x, output_scale.to_rate(g[..., 0], ode.progress(x)))

    return asr.Problem(dynamics, ode.x0, inputs=inputs, breakpoints=switches, **ode.fields)


def _draw_ode(kind: str, rng: np.random.Generator) -> _Ode:
    duration = rng.uniform(1, 3)
    match kind:
        case "decay":
            return _decay(duration)
        case "runaway":
            return _runaway()
        case "oscillator":
            return _oscillator(3 * duration)
        case "cells":
            cells = int(rng.integers(3, 9)) if rng.random() < 0.7 else 45
            return _advection(duration, cells)
        case "stiff":
            return _lagged_decay(duration, fast_rate=10 ** rng.uniform(3, 6))
        case _:
            return _fall(duration)


def _decay(duration: float) -> _Ode:
    return _Ode(
        rates=lambda x, r: -r * x,
        progress=lambda x: 1 - x[0],
        x0=[1.0],
        duration=duration,
        fields={"t_span": (0, duration), "qoi": asr.QoI(lambda x: x[0])},
    )


def _runaway() -> _Ode:
    """Return a decay that ends when a tenth is left. The output's scale makes its rate grow as it goes."""
    return _Ode(
        rates=lambda x, r: -r * x,
        progress=lambda x: (1 - x[0]) / 0.9,
        x0=[1.0],
        duration=0.25,
        fields={"t_span": (0, 20), "qoi": _END_TIME, "event": lambda t, x: x[0] - 0.1},
    )


def _oscillator(duration: float) -> _Ode:
    return _Ode(
        rates=lambda x, r: torch.stack([x[1], -r * x[0] - 0.2 * x[1]]),
        progress=lambda x: (1 + x[0]) / 2,
        x0=[1, 0],
        duration=duration,
        fields={"t_span": (0, duration), "qoi": asr.QoI(lambda x: x[0], lambda t, x, g: x[0] ** 2 + 0.3)},
    )


def _advection(duration: float, cells: int) -> _Ode:
    """Return upwind transport with a decay in each cell, so that g is called at many sites."""
    feed = torch.ones(1, dtype=torch.float64)
    return _Ode(
        rates=lambda x, r: -cells * x.diff(prepend=feed) - r * x,
        progress=lambda x: 1 - x,
        x0=[0.5] * cells,
        duration=duration,
        fields={"t_span": (0, duration), "qoi": asr.QoI(lambda x: x[-1])},
    )


def _lagged_decay(duration: float, fast_rate: float) -> _Ode:
    """Return a decay whose flux follows r x with a very short lag, which makes it stiff."""
    return _Ode(
        rates=lambda x, r: torch.stack([-x[1], fast_rate * (r * x[0] - x[1])]),
        progress=lambda x: 1 - x[0],
        x0=[1.0, 0.0],
        duration=duration,
        fields={"t_span": (0, duration), "qoi": asr.QoI(lambda x: x[0]), "stiff": True},
    )


def _fall(duration: float) -> _Ode:
    """Return a fall with quadratic drag, whose answer is the time of landing."""
    return _Ode(
        rates=lambda x, r: torch.stack([-x[1], 1 - 0.6 * r * x[1] ** 2]),
        progress=lambda x: x[1],
        x0=[duration / 2, 0],
        duration=duration,
        fields={"t_span": (0, 30), "qoi": _END_TIME, "event": lambda t, x: x[0]},
    )


def _draw_input_scale(scale: str, rng: np.random.Generator) -> _InputScale:
    unit = 10 ** rng.uniform(-4, 5)
    decades = rng.uniform(3, 8) * rng.choice([-1, 1])
    if scale == "decades":
        return _InputScale(lambda u: unit * 10 ** (decades * u), lambda z: np.log10(z / unit + _LOG_GUARD) / decades)
    if scale == "whole":  # a look-up, which fails on anything between
        coordinates = {setting: setting / (_SETTINGS - 1) for setting in range(_SETTINGS + 1)}
        return _InputScale(lambda u: u * (_SETTINGS - 1), lambda z: coordinates[z])
    offset = 10 ** rng.uniform(2, 5) if scale == "offset" else rng.uniform(-1, 1)
    return _InputScale(lambda u: unit * (offset + u), lambda z: z / unit - offset)


def _draw_output_scale(scale: str, is_runaway: bool, rng: np.random.Generator) -> _OutputScale:
    """Draw how g is disguised. Growth is exponential in 3 tanh(u / 3), which is u on the path and bounded off it."""
    unit = 10 ** rng.uniform(-6, 6) * rng.choice([-1, 1, 1])
    heating = rng.uniform(3, 8)  # drawn for every kind, so that the later draws do not depend on it
    if not is_runaway:
        heating = 0.0

    if scale == "decades":
        growth = rng.uniform(8, 20)

        def to_g(signal: float, u: float) -> float:
            return unit * np.exp(3 * growth * np.tanh(u / 3) + np.clip(signal, -_LARGEST_EXPONENT, _LARGEST_EXPONENT))

        return _OutputScale(to_g, lambda g, u: g / unit * torch.exp(3 * (heating - growth) * torch.tanh(u / 3)))

    output_of, rate_of = {
        "linear": (lambda signal: 1.3 + signal, lambda output: output),
        "sign-changing": (lambda signal: signal, lambda output: 1.3 + output),
        "near zero": (lambda signal: signal**2 + 1e-9, lambda output: 0.7 + 2 * output),
    }[scale]
    return _OutputScale(
        to_g=lambda signal, u: unit * output_of(signal),
        to_rate=lambda g, u: rate_of(g / unit) * torch.exp(3 * heating * torch.tanh(u / 3)),
    )


def _solve(problem: asr.Problem, truth: Callable, rtol: float) -> tuple[float, np.ndarray]:
    """Return the answer, and the inputs (n, n_z) at evenly spaced times."""
    method = "Radau" if problem.stiff else "RK45"  # DOP853's long steps could miss a narrow feature
    with np.errstate(all="ignore"):
        answer, solution = direct_solve(problem, truth, method=method, rtol=rtol, most_calls=_MOST_CALLS)
    has_fired = solution.status == 1
    if not solution.success or (problem.event and not has_fired):
        raise RuntimeError("the solve fails, or its event never fires")
    t = torch.linspace(0, solution.t[-1], _PATH_SAMPLES, dtype=torch.float64)
    x = torch.tensor(solution.sol(t.numpy()).T[:, : len(problem.x0)])
    return float(answer), torch.vmap(problem.inputs)(t, x).flatten(0, -2).numpy()


def _draw_edges(z: np.ndarray, scale: str, width: float, rng: np.random.Generator) -> tuple[float, float]:
    """Draw one input's domain, about `width` times as wide as the values `z` that it takes on the path."""
    low = z.min()
    high = z.max()
    share_below = rng.uniform(0.2, 0.8)
    if scale == "whole":
        return 0, _SETTINGS
    if scale == "decades":  # half of these start at zero, as a user might write them
        lower_edge = 0 if share_below < 0.5 else low / (1.5 * width)
        return lower_edge, high * 1.5 * width
    spare = (width - 1) * (high - low)
    return low - share_below * spare, high + (1 - share_below) * spare
