"""Programs with variables to choose, each with its true g and an optimum that adaptsurr had no part in."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.integrate import solve_ivp
from scipy.optimize import minimize

import adaptsurr as asr


class Design(NamedTuple):
    """`wishes` are the keywords of `optimize`, and `optimum` is the best objective with the true g."""

    program: asr.Program
    truth: Callable
    wishes: dict[str, Any]
    optimum: float

    def optimize(self, **options: Any) -> asr.Optimum:
        return asr.optimize(self.program, self.truth, **self.wishes, **options)

    def from_guess(self, *guess: float) -> "Design":
        pairs = zip(self.program.variables.items(), guess, strict=True)
        variables = {name: replace(variable, value=value) for (name, variable), value in pairs}
        return self._replace(program=replace(self.program, variables=variables))


def trust_region() -> Design:
    """The first example of Pyomo's trust-region solver, after Eason and Biegler (2016), with bounds added."""

    def simulate(g: Callable, u: np.ndarray) -> dict[str, float]:
        a, b, c, x, y = u
        return {
            "cost": (a - 1) ** 2 + (a - b) ** 2 + (c - 1) ** 2 + (x - 1) ** 4 + (y - 1) ** 6,
            "first": x * a**2 + g([x, y])[0],
            "second": c**4 * b**2 + b,
        }

    guess = {"a": 2, "b": 2, "c": 2, "x": 2, "y": 1}
    variables = {name: asr.Variable(value, (0, 3)) for name, value in guess.items()}
    program = asr.Program(simulate, [(0, 3), (0, 3)], input_names=["x", "y"], variables=variables)
    constraints = {"first": (2 * 2**0.5,) * 2, "second": (8 + 2**0.5,) * 2}
    return Design(program, lambda z: np.sin(z[0] - z[1]), {"minimize": "cost", "constraints": constraints}, 0.2770448)


def boat(rtol: float = 1e-6, offset: float = 0.0) -> Design:
    """A boat must go a distance on the least fuel, with a thrust that changes linearly. g is its drag."""

    def drag(z: np.ndarray) -> float:
        return 0.3 * z[0] ** 2 + 0.2 * z[0] + 0.1 * np.sin(2 * z[0])

    def trip(g: Callable, u: np.ndarray, rtol: float = rtol) -> dict[str, float]:
        def rates(t: float, y: np.ndarray) -> list[float]:
            thrust = u[0] + (u[1] - u[0]) * t / 4
            return [y[1], thrust - g([y[1]])[0], thrust**2]

        distance, _, fuel = solve_ivp(rates, (0, 4), [0, 0, 0], rtol=rtol, atol=rtol).y[:, -1]
        return {"fuel": offset + fuel, "distance": distance}

    def exactly(u: np.ndarray) -> dict[str, float]:
        return trip(lambda z: [drag(z)], u, rtol=1e-11)

    reference = minimize(
        lambda u: exactly(u)["fuel"] - offset,
        [1.0, 1.0],
        method="SLSQP",
        jac="3-point",
        bounds=[(0, 3)] * 2,
        constraints={"type": "ineq", "fun": lambda u: exactly(u)["distance"] - 5},
        options={"ftol": 1e-9, "finite_diff_rel_step": 1e-3},
    )
    variables = {"first": asr.Variable(1.0, (0, 3)), "last": asr.Variable(1.0, (0, 3))}
    program = asr.Program(trip, [(0, 3)], input_names=["speed"], variables=variables)
    return Design(program, drag, {"minimize": "fuel", "constraints": {"distance": (5, None)}}, offset + reference.fun)
