"""Generated problems whose g is random: each call scatters round a mean, and the answer is that of the mean."""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from scipy.integrate import solve_ivp

import adaptsurr as asr
from testbed.generated import GeneratedProblem, random_stream

_SCATTER = (0.01, 0.2)  # the range of the standard deviation, as a share of g
_STUDENT_DEGREES = 3  # the heaviest tails that still have a variance
_MEAN_RATE = 0.8
_BLOCKS = 10  # from which a simulator estimates its error
_UNDERSTATEMENT = {"right": 1.0, "small": 3.0}

# Each draws a number with a mean of zero and a variance of one.
_DRAWS: dict[str, Callable[[np.random.Generator], float]] = {
    "normal": lambda random: random.normal(),
    "skewed": lambda random: random.exponential() - 1,
    "heavy": lambda random: random.standard_t(_STUDENT_DEGREES) * np.sqrt(1 - 2 / _STUDENT_DEGREES),
}
# Each is a function of a number between about −3 and 3, and lies between −1 and 1.
_SHAPES: dict[str, Callable[[float], float]] = {
    "line": lambda s: s / 3,
    "wave": np.sin,
    "kink": lambda s: abs(s) / 3,
    "front": lambda s: np.tanh(4 * s),
}


def scattered(seed: int, errors: str = "unstated") -> GeneratedProblem:
    """A tank that is fed and drains at the rate g, of its level and perhaps of the time, in arbitrary units.

    `errors` is "right", "small" or "unstated". The trait "one_query" is ∫ |w|σ dt.
    """
    random = random_stream(seed, b"scattered")
    scatter = float(np.exp(random.uniform(*np.log(_SCATTER))))
    draw = str(random.choice([*_DRAWS, "counts"]))
    shape = str(random.choice(list(_SHAPES)))
    is_relative = bool(random.integers(2))
    n_z = int(random.choice([1, 1, 2]))
    level_unit, rate_unit = (10.0 ** random.integers(-4, 5, size=2)).tolist()
    duration = random.uniform(2, 6)
    variation = _MEAN_RATE if draw == "counts" else random.uniform(0.1, 0.5)  # counts come near zero
    centre = random.uniform(0.2, 1.0)
    one_count = _MEAN_RATE * rate_unit * scatter**2

    def mean(z: Sequence[float]) -> float:
        drift = 0.2 * z[1] / duration if n_z == 2 else 0.0
        varying = np.clip(_SHAPES[shape](2 * (z[0] / level_unit - centre)), -1, 1)
        return rate_unit * (_MEAN_RATE + variation * varying + drift)

    def deviation(z: Sequence[float]) -> float:
        if draw == "counts":
            return np.sqrt(one_count * mean(z))
        return scatter * (mean(z) if is_relative else _MEAN_RATE * rate_unit)

    def truth(z: np.ndarray, seed: int) -> float | asr.Estimate:
        of_call = np.random.default_rng(seed)
        if draw == "counts":
            count = of_call.poisson(mean(z) / one_count)
            value, error = one_count * count, one_count * np.sqrt(count)
        else:
            value = mean(z) + deviation(z) * _DRAWS[draw](of_call)
            error = deviation(z) * np.sqrt(of_call.chisquare(_BLOCKS - 1) / (_BLOCKS - 1))
        return value if errors == "unstated" else asr.Estimate(value, error / _UNDERSTATEMENT[errors])

    def rate(level: float, g: float) -> float:
        return level_unit - g / rate_unit * level

    def with_one_query(t: float, y: np.ndarray) -> list[float]:
        """The second state is the level's error under an error of σ in g, since w has one sign."""
        level, error = y
        step = 1e-6 * level_unit
        slope = (rate(level + step, mean([level + step, t])) - rate(level, mean([level, t]))) / step
        return [rate(level, mean([level, t])), slope * error + level / rate_unit * deviation([level, t])]

    problem = asr.Problem(
        lambda t, x, g: rate(x, g),
        x0=[0.0],
        t_span=(0, duration),
        inputs=lambda t, x: torch.stack([x[0], t][:n_z]),
        domain=[(0, 8 * level_unit), (0, duration)][:n_z],
        qoi=asr.QoI(terminal=lambda x: x[0]),
    )
    answer, one_query = solve_ivp(with_one_query, (0, duration), [0, 0], rtol=1e-8, atol=1e-9 * level_unit).y[:, -1]
    traits = {"scatter": scatter, "draw": draw, "shape": shape, "n_z": n_z, "one_query": one_query}
    return GeneratedProblem(problem, truth, answer, traits)
