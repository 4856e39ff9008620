"""Generated problems with rests, impacts and pulses, in the units and with the loose domains that people really use.

Each is written for a length, a time and a rate of order one. Its reference is SciPy's in those terms, restarted at
each impact and told where each pulse is. The `Problem` is in other units, and is told nothing. The trait "at_rest" says
that the body comes to rest in a way that the problem does not model, so that a refusal is right too.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.integrate import solve_ivp

import adaptsurr as asr
from testbed.generated import GeneratedProblem, random_stream

KINDS = ("rest", "modelled rest", "impacts", "daily pulse", "narrow pulses", "doses", "kicked impacts")
_TANK_KINDS = ("daily pulse", "narrow pulses", "doses")

_NUMPY_SHARE = 0.3  # of the problems, which are written in NumPy
_STIFF_SHARE = 0.2  # of the problems, which ask for the implicit solver, as many users always do
_ACCURACY = {"rtol": 1e-11, "atol": 1e-13}  # of the reference
_REST_SPEED = 1e-7  # the speed of a rebound under which the reference takes the body to be at rest
_NEVER_STICKS = -1.0  # a sticking speed that no rebound is under
_LONGEST_STEP = 0.1  # of the reference, in a flight without kicks
_FIRST_STEP_FROM_REST = 1e-3
_INSIDE = 1e-12  # how far inside a piece the inflow is read, so that a dose's edge belongs to that piece
_REACHED = 2.5  # more than any speed or level of order one that a run reaches


class _Presentation(NamedTuple):
    """How a user states the problem: its units, its library, its solver and its domain."""

    length_unit: float
    time_unit: float
    g_unit: float
    arrays: Any  # NumPy or torch
    stiff: bool
    width: float  # of the domain, over what is needed


def jolt(seed: int) -> GeneratedProblem:
    """Return the seed's problem. Successive seeds go round the `KINDS`."""
    rng = random_stream(seed, b"jolts")
    kind = KINDS[seed % len(KINDS)]
    length_unit, time_unit, g_unit = 10 ** rng.uniform(-3, 4, 3)
    presentation = _Presentation(
        length_unit,
        time_unit,
        g_unit,
        arrays=np if rng.random() < _NUMPY_SHARE else torch,
        stiff=rng.random() < _STIFF_SHARE,
        width=10 ** rng.uniform(0, 1),
    )
    frequencies = rng.uniform(0.5, 4, 2)
    phases = rng.uniform(0, 6, 2)
    amplitudes = rng.uniform(0.05, 0.3, 2)

    def modulation(u: float) -> float:
        """Return the smooth factor near one that the surrogate has to learn."""
        return 1 + amplitudes @ np.sin(frequencies * u + phases)

    if kind in _TANK_KINDS:
        return _tank_problem(_draw_tank(kind, modulation, rng), presentation)
    floor = rng.choice([0, 1, -1]) * 10 ** rng.uniform(0, 5) * length_unit
    return _ball_problem(_draw_ball(kind, modulation, rng), floor, presentation)


@dataclass(frozen=True)
class _Ball:
    """A ball that falls from a height of one, under a gravity of one, with the drag g. It may be kicked upwards."""

    kind: str
    modulation: Callable
    restitution: float
    duration: float
    sticking_speed: float  # a slower rebound ends the flight
    kick_period: float
    kick_width: float
    kick_strength: float

    def kick(self, t: Any, arrays: Any = np) -> Any:
        from_centre = t % self.kick_period - self.kick_period / 2
        return self.kick_strength * arrays.exp(-((from_centre / self.kick_width) ** 2)) / self.kick_width

    def drag(self, speed: float) -> float:
        return 0.1 * speed * self.modulation(speed)

    def reference(self) -> tuple[float, bool]:
        """Return 1 + the final height + ∫ height dt, and whether the ball has come to rest."""

        def rates(t: float, y: np.ndarray) -> list[float]:
            height, speed, _ = y
            return [speed, self.kick(t) - 1 - self.drag(speed), height]

        def landing(t: float, y: np.ndarray) -> float:
            return y[0]

        landing.terminal = True
        landing.direction = -1
        longest_step = self.kick_width if self.kick_strength else _LONGEST_STEP

        t = 0.0
        y = np.array([1.0, 0.0, 0.0])
        is_at_rest = False
        while t < self.duration and not is_at_rest:
            # A hop lasts about twice its speed, and the first step must not pass over it.
            within_hop = 0.1 * y[1] or _FIRST_STEP_FROM_REST
            steps = {"first_step": min(within_hop, self.kick_width, self.duration - t), "max_step": longest_step}
            hop = solve_ivp(rates, (t, self.duration), y, events=landing, **steps, **_ACCURACY)
            t = hop.t[-1]
            height, speed, area = hop.y[:, -1]
            y = np.array([0.0, -self.restitution * speed, area])
            is_at_rest = t < self.duration and self.restitution * abs(speed) < max(self.sticking_speed, _REST_SPEED)
        return 1 + height + area, bool(is_at_rest)


def _draw_ball(kind: str, modulation: Callable, rng: np.random.Generator) -> _Ball:
    sticking_speed = _NEVER_STICKS
    if kind == "rest":
        restitution = rng.choice([0, 10 ** rng.uniform(-9, -1), rng.uniform(0.1, 0.5)])
        duration = rng.uniform(5, 8)
    elif kind == "modelled rest":
        restitution = rng.uniform(0, 0.6)
        duration = rng.uniform(6, 9)
        sticking_speed = rng.uniform(0.02, 0.2)
    else:
        restitution = rng.uniform(0.75, 1)
        duration = rng.uniform(3, 7)
    return _Ball(
        kind=kind,
        modulation=modulation,
        restitution=restitution,
        duration=duration,
        sticking_speed=sticking_speed,
        kick_period=rng.uniform(0.5, 1.5),
        kick_width=10 ** rng.uniform(-2.7, -1.5),
        kick_strength=0.05 if kind == "kicked impacts" else 0.0,
    )


def _ball_problem(ball: _Ball, floor: float, presentation: _Presentation) -> GeneratedProblem:
    """State the ball as a user would. The states are its place, its speed, and a switch that is 1 in flight."""
    length_unit, time_unit, g_unit, arrays, stiff, width = presentation
    speed_unit = length_unit / time_unit

    def dynamics(t: Any, x: Any, g: Any) -> list:
        in_flight = x[2]
        force = ball.kick(t / time_unit, arrays) - 1 - g[0] / g_unit
        return [in_flight * x[1], in_flight * force * speed_unit / time_unit, 0 * in_flight]

    def bounce(t: Any, x: Any) -> list:
        rebounds = ball.restitution * abs(x[1]) > ball.sticking_speed * speed_unit
        return [x[0], -ball.restitution * x[1], x[2] * rebounds]

    def truth(z: np.ndarray) -> float:
        return g_unit * ball.drag(z[0] / speed_unit)

    fastest = _REACHED * width * speed_unit
    problem = asr.Problem(
        dynamics,
        x0=[floor + length_unit, 0, 1],
        t_span=(0, ball.duration * time_unit),
        inputs=lambda t, x: x[1:2],
        domain=[(-fastest, fastest)],
        qoi=asr.QoI(
            terminal=lambda x: 1 + (x[0] - floor) / length_unit,
            running=lambda t, x, g: (x[0] - floor) / (length_unit * time_unit),
        ),
        event=asr.Event(lambda t, x: x[0] - floor, direction=-1, terminal=False, reset=bounce, name="floor"),
        stiff=stiff,
        arrays=arrays.__name__,
    )
    answer, is_at_rest = ball.reference()
    traits = {"kind": ball.kind, "at_rest": is_at_rest and ball.sticking_speed == _NEVER_STICKS}
    return GeneratedProblem(problem, truth, answer, traits)


@dataclass(frozen=True)
class _Tank:
    """A tank that is filled in pulses, at a rate g that depends on its level, and may leak. Time is in periods."""

    kind: str
    modulation: Callable
    periods: int
    pulse_centre: float
    leak: float
    first_level: float
    half_width: float  # further than this from each centre, the inflow is zero or nearly so

    def inflow(self, t: Any, arrays: Any = np) -> Any:
        phase = t % 1 - self.pulse_centre
        if self.kind == "daily pulse":  # the top of a cosine
            cut = np.cos(2 * np.pi * self.half_width)
            above_cut = arrays.cos(2 * np.pi * phase) - cut
            shape = (above_cut + abs(above_cut)) / (2 - 2 * cut)
        elif self.kind == "narrow pulses":
            shape = 2 * arrays.exp(-((4 * phase / self.half_width) ** 2))
        else:  # a box, to which 0 * phase gives the type of the time
            shape = 0.5 * (abs(phase) < self.half_width) + 0 * phase
        return shape / (self.half_width * self.periods)

    def reference(self) -> float:
        """Return the final level, from a solve that restarts at each pulse's edges and centre."""

        def rates(t: float, y: np.ndarray, start: float, end: float) -> list[float]:
            inside = np.clip(t, start + _INSIDE, end - _INSIDE)
            return [self.modulation(y[0]) * self.inflow(inside) - self.leak * y[0]]

        centres = [period + self.pulse_centre for period in range(self.periods)]
        restarts = [centre + side * self.half_width for centre in centres for side in (-1, 0, 1)]
        first_step = self.half_width / 50  # well within a pulse
        level = self.first_level
        for span in pairwise([0, *restarts, self.periods]):
            piece = solve_ivp(rates, span, [level], "DOP853", args=span, first_step=first_step, **_ACCURACY)
            level = piece.y[0, -1]
        return level


def _draw_tank(kind: str, modulation: Callable, rng: np.random.Generator) -> _Tank:
    periods = int(10 ** rng.uniform(0.3, 1.8))
    return _Tank(
        kind=kind,
        modulation=modulation,
        periods=periods,
        pulse_centre=rng.uniform(0.3, 0.7),
        leak=rng.choice([0, rng.uniform(0.2, 2)]) / periods,
        first_level=rng.choice([0, 0.3]),
        half_width=rng.uniform(0.03, 0.25) if kind == "daily pulse" else 10 ** rng.uniform(-2.3, -1),
    )


def _tank_problem(tank: _Tank, presentation: _Presentation) -> GeneratedProblem:
    """State the tank as a user would."""
    length_unit, time_unit, g_unit, arrays, stiff, width = presentation

    def dynamics(t: Any, x: Any, g: Any) -> Any:
        filling = length_unit * g / g_unit * tank.inflow(t / time_unit, arrays)
        return (filling - tank.leak * x) / time_unit

    def truth(z: np.ndarray) -> float:
        return g_unit * tank.modulation(z[0] / length_unit)

    problem = asr.Problem(
        dynamics,
        x0=[tank.first_level * length_unit],
        t_span=(0, tank.periods * time_unit),
        inputs=lambda t, x: x,
        domain=[(0, _REACHED * width * length_unit)],
        qoi=asr.QoI(lambda x: x[0] / length_unit),
        stiff=stiff,
        arrays=arrays.__name__,
    )
    return GeneratedProblem(problem, truth, tank.reference(), {"kind": tank.kind, "at_rest": False})
