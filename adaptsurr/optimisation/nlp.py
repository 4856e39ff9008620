"""The one wrapper round Uno, a sparse interior-point solver. Its result is judged here, whatever its status says."""

from __future__ import annotations

import signal
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy.sparse import csr_array

from adaptsurr.basics.extras import require
from adaptsurr.optimisation.interrupts import Interrupts

# The search stops at the first of each pair. If rounding keeps it from that, the second is still an optimum.
_INFEASIBILITY = 1e-7, 1e-5  # of any row, in its unit
_DUALITY_GAP = 3e-3, 0.1  # as shares of the precision
_NEAR_THE_DYNAMICS = 1e-3  # an infeasibility under which a search is slow, and not lost
_EXTENSION = 4  # times its iterations that such a search may take
_RELAXATION = 2e-8  # a value this near its bound is at it. Uno itself moves each bound by 1e-8


class Program(Protocol):
    """Minimise values(w)[0], with the other values and w between their bounds. All are scaled to change by about 1."""

    bounds: np.ndarray  # (2, n)
    limits: np.ndarray  # (2, m)

    def precision_at(self, w: np.ndarray) -> float:
        """The error of values(w)[0] that starts to matter."""

    def values(self, w: np.ndarray) -> np.ndarray: ...

    def jacobian(self, w: np.ndarray | None) -> csr_array:
        """Of all the values. It stores the same entries in the same order at each w, and None asks only for those."""

    def hessian(self, w: np.ndarray | None, multipliers: np.ndarray) -> csr_array:
        """The lower triangle of the Lagrangian's, stored likewise."""


class Solved(NamedTuple):
    w: np.ndarray
    multipliers: np.ndarray  # of all the values
    duality_gap: float
    failure: str  # empty at a stationary point


def solve(program: Program, start: np.ndarray, barrier: float, iterations: int) -> Solved:
    """A small first `barrier` keeps the search near its start. After `iterations`, only a promising one goes on."""
    history: list[float] = []  # the infeasibility of each iterate
    uno, count = require("unopy", "optimize"), program.limits.shape[1]

    def is_done(w: Any, _lower: Any, _upper: Any, duals: Any, *_: float) -> bool:
        if interrupts.error is not None:
            return True
        # Uno appends its own slacks to w, and hands this callback the multipliers with the other sign.
        w = np.array(w[: len(start)])
        infeasibility = _infeasibility(program, program.values(w)[1:])
        history.append(infeasibility)
        if len(history) >= iterations and min(history[-iterations // 4 :]) > _NEAR_THE_DYNAMICS:
            return True
        if not infeasibility <= _INFEASIBILITY[0]:
            return False
        gap = optimality(program, w, np.append(1.0, -duals[:count]))[1]
        return gap <= _DUALITY_GAP[0] * program.precision_at(w)

    with Interrupts() as interrupts:
        solver = uno.UnoSolver()
        solver.set_preset("ipopt")
        for option, setting in _options(barrier, _EXTENSION * iterations).items():
            solver.set_option(option, setting)
        solver.set_termination_callback(interrupts.callback(is_done))
        result = solver.optimize(_model(uno, program, start, interrupts))
        if result.optimization_status == uno.USER_INTERRUPTION:  # Ctrl-C came while Uno's own handler had it
            signal.raise_signal(signal.SIGINT)

    w = np.array(result.primal_solution)[: len(start)]
    multipliers = np.append(1.0, np.array(result.constraint_dual_solution)[:count])
    infeasibility, gap = optimality(program, w, multipliers) if np.isfinite(w).all() else (np.inf, np.inf)
    if infeasibility <= _INFEASIBILITY[1] and gap <= _DUALITY_GAP[1] * program.precision_at(w):
        return Solved(w, multipliers, gap, "")
    ending = "reached its limit of iterations" if result.number_iterations >= iterations else "could not go on"
    state = "short of an optimum" if infeasibility <= _INFEASIBILITY[1] else "before the states obeyed the dynamics"
    return Solved(w, multipliers, gap, f"it {ending} {state}")


def optimality(program: Program, w: np.ndarray, multipliers: np.ndarray) -> tuple[float, float]:
    """The worst row's infeasibility, and the duality gap of the program linearised at w.

    That gap is the most that the objective can gain to first order, if nothing moves by more than one unit. It holds
    stationarity and complementarity in one number.
    """
    rows = program.values(w)[1:]
    gradient = program.jacobian(w).T @ multipliers
    gap = _first_order_gain(gradient, w, program.bounds) + _first_order_gain(-multipliers[1:], rows, program.limits)
    return _infeasibility(program, rows), gap


def _infeasibility(program: Program, rows: np.ndarray) -> float:
    return abs(rows - rows.clip(*program.limits)).max()


def _first_order_gain(gradient: np.ndarray, values: np.ndarray, bounds: np.ndarray) -> float:
    """From moving each value downhill to its bound, or by one unit if that is less."""
    room = np.where(gradient > 0, values - bounds[0], bounds[1] - values)
    return abs(gradient) @ (abs(room) - _RELAXATION).clip(0, 1)


def _model(uno: Any, program: Program, start: np.ndarray, interrupts: Interrupts) -> Any:
    pattern = program.jacobian(None)
    rows, columns = pattern[1:].tocoo().coords
    in_objective = pattern.indptr[1]  # the number of entries in the first row
    lower = program.hessian(None, np.ones(1 + program.limits.shape[1])).tocoo().coords

    def objective_gradient(w: np.ndarray) -> np.ndarray:
        return np.bincount(pattern.indices[:in_objective], program.jacobian(w).data[:in_objective], len(w))

    def evaluating(function: Callable[..., Any]) -> Callable[..., Any]:
        """Once an exception is waiting, every point is bad, which soon ends the solve."""
        return interrupts.callback(
            lambda *arguments: np.nan if interrupts.error else function(*map(np.array, arguments))
        )

    def filling(function: Callable[..., Any]) -> Callable[..., None]:
        """Uno passes the array for the result as the last argument."""

        def fill(*arguments: Any) -> None:
            arguments[-1][:] = evaluating(function)(*arguments[:-1])

        return fill

    model = uno.Model(uno.PROBLEM_NONLINEAR, len(start), *program.bounds.tolist(), uno.ZERO_BASED_INDEXING)
    model.set_objective(
        uno.MINIMIZE,
        evaluating(lambda w: program.values(w)[0]),
        filling(objective_gradient),
    )
    model.set_constraints(
        program.limits.shape[1],
        filling(lambda w: program.values(w)[1:]),
        *program.limits.tolist(),
        len(rows),
        rows.tolist(),
        columns.tolist(),
        filling(lambda w: program.jacobian(w).data[in_objective:]),
    )
    model.set_lagrangian_hessian(
        len(lower[0]),
        uno.LOWER_TRIANGLE,
        *(index.tolist() for index in lower),
        filling(lambda w, weight, multipliers: program.hessian(w, np.append(weight, multipliers)).data),
    )
    model.set_lagrangian_sign_convention(uno.MULTIPLIER_POSITIVE)
    model.set_initial_primal_iterate(start.tolist())
    return model


def _options(barrier: float, iterations: int) -> dict[str, Any]:
    return {
        "logger": "SILENT",
        "max_iterations": iterations,
        "use_function_scaling": False,  # the program is scaled already
        "barrier_initial_parameter": barrier,
        "barrier_push_variable_to_interior_k1": min(1e-2, 10 * barrier),
        "barrier_push_variable_to_interior_k2": min(1e-2, 10 * barrier),
        "primal_tolerance": 1e-8,
        "dual_tolerance": 1e-12,  # so small that our own test ends the search first
    }
