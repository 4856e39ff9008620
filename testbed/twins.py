"""Five bundled problems as a SciPy user would write them, beside their torch versions.

python -m testbed.twins
"""

import time
from collections.abc import Callable
from dataclasses import replace

import numpy as np

import adaptsurr as asr
from adaptsurr.problems import hodgkin_huxley, robertson, rocket, tube, zermelo

Array = np.ndarray


def _zermelo() -> dict:
    def dynamics(t: float, x: Array, g: Array) -> list:
        heading = (1 - 2 * t) * np.pi / 3
        return [np.cos(heading) + g[0] * x[1], np.sin(heading)]

    return {"dynamics": dynamics, "qoi": asr.QoI(running=lambda t, x, g: np.hypot(*dynamics(t, x, g)))}


def _hodgkin_huxley() -> dict:
    def sodium(t: float, x: Array, g: Array) -> float:
        return 120 * x[2] ** 3 * x[3] * (50 - x[0])

    def dynamics(t: float, x: Array, g: Array) -> list:
        current = sodium(t, x, g) - 36 * x[1] ** 4 * (x[0] + 77) - 0.3 * (x[0] + 54.387) + hodgkin_huxley.CURRENT
        return [current, *(g[:3] - (g[:3] + g[3:]) * x[1:])]

    return {"dynamics": dynamics, "qoi": asr.QoI(running=sodium)}


def _rocket() -> dict:
    def drag(t: float, x: Array, g: Array) -> float:
        return 0.5 * 1.225 * np.exp(-x[0] / 8500) * x[1] * abs(x[1]) * (rocket.BODY * g[0] + x[3])

    def dynamics(t: float, x: Array, g: Array) -> list:
        thrust = rocket.THRUST if t < rocket.BURN_TIME else 0.0
        return [x[1], (thrust - drag(t, x, g)) / x[2] - 9.81, -thrust / rocket.EXHAUST_SPEED, 0.0]

    return {
        "dynamics": dynamics,
        "inputs": lambda t, x: [abs(x[1]) / (340.3 - 0.004 * x[0]), x[0]],
        "qoi": rocket.problem().qoi | {"load": asr.Peak(lambda t, x, g: abs(drag(t, x, g)))},
    }


def _tube() -> dict:
    def dynamics(t: float, x: Array, g: Array) -> Array:
        cells = len(g)
        c, temperature, rate = x[:cells], x[cells:], g[:, 0]
        inflow = cells * (np.concatenate([[tube.FEED], c[:-1]]) - c)
        heat_inflow = cells * (np.concatenate([[tube.WALL], temperature[:-1]]) - temperature)
        return np.concatenate([inflow - rate, heat_inflow + 2 * (tube.WALL - temperature) + 70 * rate])

    return {"dynamics": dynamics}


def _robertson() -> dict:
    def dynamics(t: float, x: Array, g: Array) -> list:
        first, second = g[0] * x[0] - 1e4 * x[1] * x[2], 3e7 * x[1] ** 2
        return [-first, first - second, second]

    return {"dynamics": dynamics, "inputs": lambda t, x: [robertson.TEMPERATURE(t), x[2]]}


TWINS: dict[str, tuple] = {
    "zermelo": (zermelo, _zermelo),
    "hodgkin_huxley": (hodgkin_huxley, _hodgkin_huxley),
    "robertson": (robertson, _robertson),
    "rocket": (rocket, _rocket),
    "tube": (tube, _tube),
}


def twins(name: str) -> tuple[asr.Problem, asr.Problem, Callable]:
    module, changes = TWINS[name]
    return module.problem(), replace(module.problem(), arrays="numpy", **changes()), module.truth


def bounds(problem: asr.Problem, model: asr.Model) -> Array:
    analysis = asr.analyze(problem, model)
    return np.asarray(analysis.qoi_bound + analysis.integration_error)


def _timed(function: Callable, *arguments: object) -> tuple:
    start = time.process_time()
    return function(*arguments), time.process_time() - start


if __name__ == "__main__":
    asr.refine(*twins("zermelo")[::2])  # so that imports are not timed
    for name in TWINS:
        *problems, truth = twins(name)
        (first, slow), (second, fast) = (_timed(asr.refine, problem, truth) for problem in problems)
        (a, t_a), (b, t_b) = (_timed(bounds, problem, first.model) for problem in problems)
        print(
            f"{name}: bounds differ by {np.max(abs(b / a - 1)):.1e}; NumPy over torch: analyze {t_b / t_a:.2f}, "
            f"refine {fast / slow:.2f}; {first.n_queries} and {second.n_queries} queries, {second.status}"
        )
