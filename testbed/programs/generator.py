"""Generated programs: a random g in random units, inside a random script.

The scripts work in numbers of order one. The user's g sees their inputs with an offset and a unit, and gives its
outputs in another unit, as a real simulator does. The domain is a lazy guess round the points of the true run.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.integrate import odeint, quad, solve_ivp
from scipy.optimize import brentq, root

import adaptsurr as asr
from testbed.generated import random_stream
from testbed.programs.direct import run_directly

Rate = Callable[..., Any]
"""g in the script's own units: one number or array for each input -> the same shape, between about 0.5 and 2."""
Script = Callable[[Rate], Any]


class GeneratedProgram(NamedTuple):
    """A program, its true g, its true answers (n_q,), the tolerance to ask for, and the traits to group it by."""

    program: asr.Program
    truth: Callable
    answers: np.ndarray
    rtol: float
    traits: dict[str, Any]


class _Drawn(NamedTuple):
    script: Script
    n_z: int
    solver: str


def generated_program(seed: int) -> GeneratedProgram:
    random = random_stream(seed, b"program")
    kind = str(random.choice(list(_KINDS)))
    script, n_z, solver = _KINDS[kind](random)
    shape = str(random.choice(["smooth", "smooth", "front", "kink", "steep"]))
    rate = _random_rate(random, shape, n_z)

    input_units = 10.0 ** random.integers(-3, 6, n_z)
    offsets = input_units * random.choice([0, 0, 20], n_z)
    output_unit = 10.0 ** random.integers(-6, 6)
    visited = []

    def simulate(g: Callable) -> Any:
        return script(lambda *inputs: g(np.stack(inputs, -1) * input_units + offsets)[..., 0] / output_unit)

    def truth(z: np.ndarray) -> float:
        return output_unit * rate(*((z - offsets) / input_units))

    def noting(z: np.ndarray) -> float:
        visited.append(z.copy())
        return truth(z)

    answers = run_directly(asr.Program(simulate, [(0, 1)] * n_z), noting).answers
    # A user knows where the solution lies, and not where a solver's rejected trials go.
    low, high = np.quantile(visited, [0.0, 1.0], axis=0).clip(offsets - 5 * input_units, offsets + 5 * input_units)
    margins = np.maximum(high - low, 0.1 * input_units) * random.choice([0.05, 0.3, 2.0], (2, n_z))
    domain = np.column_stack([low - margins[0], high + margins[1]])
    rtol = float(random.choice([1e-2, 1e-3, 1e-3]))
    traits = {"kind": kind, "solver": solver, "shape": shape, "n_z": n_z}
    return GeneratedProgram(asr.Program(simulate, domain), truth, answers, rtol, traits)


def _random_rate(random: np.random.Generator, shape: str, n_z: int) -> Rate:
    direction = np.append(1.0, random.uniform(-0.6, 0.6, n_z - 1))
    frequency = random.uniform(1, 5)
    phase = random.uniform(0, 2 * np.pi)
    place = random.uniform(0.2, 0.8)
    width = random.uniform(0.04, 0.15)
    features = {
        "smooth": lambda s: 0.0,
        "front": lambda s: 0.3 * np.tanh((s - place) / width),
        "kink": lambda s: 0.5 * np.minimum(np.abs(s - place), 2),
        "steep": lambda s: 0.1 * np.exp(3 * np.tanh(s / 2)),
    }

    def rate(*inputs: float) -> float:
        along = direction @ inputs
        return 1 + 0.25 * np.sin(frequency * along + phase) + 0.1 * np.cos(inputs[-1]) + features[shape](along)

    return rate


def _adaptive_solver(random: np.random.Generator) -> tuple[dict[str, Any], str]:
    method = str(random.choice(["RK45", "RK45", "RK23", "DOP853", "LSODA", "BDF", "Radau"]))
    rtol = float(random.choice([1e-3, 1e-4, 1e-6, 1e-7]))
    return {"method": method, "rtol": rtol, "atol": 1e-3 * rtol}, "loose" if rtol >= 1e-4 else "tight"


def _relaxation(random: np.random.Generator) -> _Drawn:
    """Two tanks in series under a varying feed, in solve_ivp, with one or several answers."""
    options, solver = _adaptive_solver(random)
    feed = random.uniform(0.8, 1.5)
    duration = random.uniform(1.5, 5)
    n_z = int(random.integers(1, 3))
    several = random.random() < 0.5

    def script(g: Rate) -> Any:
        def rates(t: float, y: np.ndarray) -> list[float]:
            outflow = g(*y[:n_z]) * y[0]
            return [feed * (1 + 0.3 * np.sin(t)) - outflow, outflow - y[1], y[1] ** 2]

        level, second, integral = solve_ivp(rates, (0, duration), [0.1, 0.0, 0.0], **options).y[:, -1]
        return {"level": level, "second": second, "integral": integral} if several else integral

    return _Drawn(script, n_z, solver)


def _forced_oscillator(random: np.random.Generator) -> _Drawn:
    """g forces an oscillator over time, so its weight changes sign in every half period."""
    frequency = random.uniform(5, 40)
    rtol = float(random.choice([1e-4, 1e-7]))

    def script(g: Rate) -> float:
        def rates(y: np.ndarray, t: float) -> list[float]:
            return [frequency * y[1], frequency * (g(t) - y[0]) - 0.5 * y[1]]

        return 3 + odeint(rates, [0.0, 0.0], [0, 1], rtol=rtol, atol=rtol, tcrit=[1], mxstep=5000)[-1, 0]

    return _Drawn(script, 1, "loose" if rtol >= 1e-4 else "tight")


def _fixed_steps(random: np.random.Generator) -> _Drawn:
    """A pendulum with a damping g, in a loop of semi-implicit Euler steps."""
    n_steps = int(random.choice([20, 100, 400]))
    stiffness = random.uniform(1, 6)
    n_z = int(random.integers(1, 3))

    def script(g: Rate) -> dict[str, float]:
        angle = 1.0
        speed = 0.0
        heat = 0.0
        dt = 3 / n_steps
        for _ in range(n_steps):
            friction = 0.4 * g(*(angle, speed / 2)[:n_z]) * speed
            speed -= dt * (stiffness * np.sin(angle) + friction)
            angle += dt * speed
            heat += dt * friction * speed
        return {"heat": heat, "position": 2 + angle}

    return _Drawn(script, n_z, "fixed")


def _event(random: np.random.Generator) -> _Drawn:
    """A throw with a drag g, until it lands."""
    options, solver = _adaptive_solver(random)
    drag = random.uniform(0.2, 1.5)
    angle = random.uniform(0.5, 1.3)

    def lands(t: float, y: np.ndarray) -> float:
        return y[1]

    lands.terminal = True
    lands.direction = -1

    def script(g: Rate) -> dict[str, float]:
        def rates(t: float, y: np.ndarray) -> list[float]:
            speed = np.hypot(y[2], y[3])
            resistance = drag * g(speed) * speed
            return [y[2], y[3], -resistance * y[2], -1 - resistance * y[3]]

        start = [0, 0.1, 1.2 * np.cos(angle), 1.2 * np.sin(angle)]
        solution = solve_ivp(rates, (0, 20), start, events=lands, **options)
        return {"range": solution.y_events[0][0, 0], "time": solution.t_events[0][0]}

    return _Drawn(script, 1, solver)


def _branch(random: np.random.Generator) -> _Drawn:
    """A heater with a relief valve that opens above a limit, and a penalty that counts only above another."""
    limit = random.uniform(0.5, 1.1)
    penalised_above = limit + random.uniform(-0.1, 0.2)
    valve_stays_open = random.random() < 0.5

    def script(g: Rate) -> float:
        temperature = 0.0
        cost = 1.0
        is_open = False
        for _ in range(150):
            is_open = temperature > limit or (is_open and valve_stays_open)
            relief = 0.6 * (temperature - (0 if valve_stays_open else limit)) if is_open else 0.0
            temperature += 0.02 * (g(temperature) - temperature - relief)
            cost += 0.02 * (0.2 * temperature + 5 * max(temperature - penalised_above, 0))
        return cost

    return _Drawn(script, 1, "fixed")


def _scalar_root(random: np.random.Generator) -> _Drawn:
    """A pump's operating point at a few speeds, each by a bracketing root finder."""
    speeds = random.uniform(0.6, 1.4, random.integers(1, 5))
    xtol = float(random.choice([1e-5, 1e-12]))

    def script(g: Rate) -> float:
        def excess_head(flow: float, speed: float) -> float:
            return 2 * speed**2 - flow - 0.5 * g(flow) * flow**2

        return sum(brentq(excess_head, 0, 4, args=(speed,), xtol=xtol) for speed in speeds)

    return _Drawn(script, 1, "root")


def _system_root(random: np.random.Generator) -> _Drawn:
    """The steady temperatures of a rod that loses heat at the rate g, with all its cells in one call."""
    n_cells = int(random.integers(3, 15))
    places = np.linspace(0, 1, n_cells)
    method = str(random.choice(["hybr", "lm"]))
    n_z = int(random.integers(1, 3))
    heating = random.uniform(0.5, 1.5) * (1.5 - places)

    def script(g: Rate) -> dict[str, float]:
        def imbalance(temperature: np.ndarray) -> np.ndarray:
            conduction = 0.1 * n_cells**2 * np.diff(np.pad(temperature, 1, mode="edge"), 2)
            return conduction + heating - (1 + 0.5 * g(*(temperature, places)[:n_z])) * temperature

        temperature = root(imbalance, np.ones(n_cells), method=method).x
        return {"hottest": temperature.max(), "mean": temperature.mean()}

    return _Drawn(script, n_z, "root")


def _quadrature(random: np.random.Generator) -> _Drawn:
    """A Fourier coefficient of g by adaptive quadrature, whose weight cancels over whole periods."""
    periods = int(random.choice([1, 2, 4, 8]))
    rtol = float(random.choice([1e-3, 1e-7]))

    def script(g: Rate) -> float:
        return 0.5 + quad(lambda x: g(x) * np.cos(2 * np.pi * periods * x), 0, 1, epsabs=0.1 * rtol, epsrel=rtol)[0]

    return _Drawn(script, 1, "loose" if rtol >= 1e-4 else "tight")


_KINDS: dict[str, Callable[[np.random.Generator], _Drawn]] = {
    "relaxation": _relaxation,
    "oscillator": _forced_oscillator,
    "fixed steps": _fixed_steps,
    "event": _event,
    "branch": _branch,
    "scalar root": _scalar_root,
    "system root": _system_root,
    "quadrature": _quadrature,
}
