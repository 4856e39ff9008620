"""The one wrapper round Uno, a sparse interior-point solver. Its result is judged here, whatever its status says.

That status tells little, since a solve is normally ended by our own test, whether it has succeeded or not.
"""

from __future__ import annotations

import signal
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy.sparse import csr_array

from adaptsurr.basics.extras import require
from adaptsurr.optimisation.collocation.interrupts import Interrupts

# A solve stops at the wanted figures. If rounding keeps it from them, the accepted ones are still an optimum.
_WANTED_INFEASIBILITY = 1e-7  # of any row, in its unit
_ACCEPTED_INFEASIBILITY = 1e-5
_WANTED_GAP = 3e-3  # the duality gap, as a share of the precision
_ACCEPTED_GAP = 0.1

_NEARLY_FEASIBLE = 1e-3  # an infeasibility under which a solve is slow, and not lost
_EXTENSION = 4  # times its iterations that such a solve may take
_RECENT_PART = 4  # it must have been nearly feasible within the last quarter of those iterations
_AT_BOUND = 2e-8  # a value this near its bound is at it. Uno itself moves each bound by 1e-8

# The start is pushed inside its bounds in proportion to the barrier, so that a warm one stays near its optimum.
_PUSH_PER_BARRIER = 10
_LARGEST_PUSH = 1e-2  # IPOPT's default
_UNO_PRIMAL_TOLERANCE = 1e-8  # both are so small that our own test ends the solve first
_UNO_DUAL_TOLERANCE = 1e-12


class Program(Protocol):
    """Minimise values(w)[0], with w within `bounds` and the other values within `limits`.

    The unknowns and the values are all scaled to change by about 1.
    """

    bounds: np.ndarray  # (2, n)
    limits: np.ndarray  # (2, m)

    def precision_at(self, w: np.ndarray) -> float:
        """Return the error in the objective that starts to matter."""

    def values(self, w: np.ndarray) -> np.ndarray:
        """Return the objective and then the m constraints."""

    def jacobian(self, w: np.ndarray | None) -> csr_array:
        """Return that of all the values. It stores the same entries at each w, and None asks only for those."""

    def hessian(self, w: np.ndarray | None, multipliers: np.ndarray) -> csr_array:
        """Return the lower triangle of the Lagrangian's Hessian, stored likewise."""


class Outcome(NamedTuple):
    """Where a solve ended."""

    w: np.ndarray
    multipliers: np.ndarray  # of all the values, so the first is 1
    duality_gap: float
    failure: str  # empty at a stationary point


def solve(program: Program, start: np.ndarray, barrier: float, iterations: int) -> Outcome:
    """Solve from a start. A small first `barrier` stays near it. After `iterations`, only a promising solve goes on."""
    uno = require("unopy", "optimize")
    with Interrupts() as interrupts:
        solver = uno.UnoSolver()
        solver.set_preset("ipopt")
        for option, setting in _options(barrier, _EXTENSION * iterations).items():
            solver.set_option(option, setting)
        solver.set_termination_callback(interrupts.callback(_stopping_test(program, iterations, interrupts)))
        result = solver.optimize(_uno_model(uno, program, start, interrupts))
        if result.optimization_status == uno.USER_INTERRUPTION:  # Ctrl-C came while Uno's own handler had it
            signal.raise_signal(signal.SIGINT)

    w = np.array(result.primal_solution)[: len(start)]  # without any slacks of Uno's own
    multipliers = np.append(1.0, np.array(result.constraint_dual_solution)[: program.limits.shape[1]])
    infeasibility, gap = optimality(program, w, multipliers) if np.isfinite(w).all() else (np.inf, np.inf)
    is_feasible = infeasibility <= _ACCEPTED_INFEASIBILITY
    if is_feasible and gap <= _ACCEPTED_GAP * program.precision_at(w):
        return Outcome(w, multipliers, gap, failure="")
    ending = "reached its limit of iterations" if result.number_iterations >= iterations else "could not go on"
    state = "short of an optimum" if is_feasible else "before the states obeyed the dynamics"
    return Outcome(w, multipliers, gap, failure=f"it {ending} {state}")


def optimality(program: Program, w: np.ndarray, multipliers: np.ndarray) -> tuple[float, float]:
    """Return the worst row's infeasibility, and the duality gap of the program linearised at w.

    That gap is the most that the objective can gain to first order, if nothing moves by more than one unit. It holds
    stationarity and complementarity in one number.
    """
    rows = program.values(w)[1:]
    lagrangian_gradient = program.jacobian(w).T @ multipliers
    gain_of_unknowns = _first_order_gain(lagrangian_gradient, w, program.bounds)
    gain_of_rows = _first_order_gain(-multipliers[1:], rows, program.limits)
    return _infeasibility(program, rows), gain_of_unknowns + gain_of_rows


def _infeasibility(program: Program, rows: np.ndarray) -> float:
    return abs(rows - rows.clip(*program.limits)).max()


def _first_order_gain(gradient: np.ndarray, values: np.ndarray, bounds: np.ndarray) -> float:
    """Return the gain from moving each value downhill to its bound, or by one unit if that is less."""
    room = np.where(gradient > 0, values - bounds[0], bounds[1] - values)
    return abs(gradient) @ (abs(room) - _AT_BOUND).clip(0, 1)


def _stopping_test(program: Program, iterations: int, interrupts: Interrupts) -> Callable[..., bool]:
    """Return the function that Uno asks, at each iterate, whether to stop."""
    n_unknowns = program.bounds.shape[1]
    n_constraints = program.limits.shape[1]
    infeasibilities: list[float] = []

    def should_stop(primals: Any, _lower_duals: Any, _upper_duals: Any, duals: Any, *_: float) -> bool:
        if interrupts.error is not None:
            return True
        w = np.array(primals[:n_unknowns])  # Uno appends its own slacks
        infeasibility = _infeasibility(program, program.values(w)[1:])
        infeasibilities.append(infeasibility)
        recent = infeasibilities[-iterations // _RECENT_PART :]
        if len(infeasibilities) >= iterations and min(recent) > _NEARLY_FEASIBLE:
            return True
        if not infeasibility <= _WANTED_INFEASIBILITY:  # which NaN is not
            return False
        multipliers = np.append(1.0, -duals[:n_constraints])  # this callback gets them with the other sign
        gap = optimality(program, w, multipliers)[1]
        return gap <= _WANTED_GAP * program.precision_at(w)

    return should_stop


def _uno_model(uno: Any, program: Program, start: np.ndarray, interrupts: Interrupts) -> Any:
    """Describe the program to Uno, which takes the objective and the constraints apart."""
    n_constraints = program.limits.shape[1]
    pattern = program.jacobian(None)
    jacobian_rows, jacobian_columns = pattern[1:].tocoo().coords
    hessian_rows, hessian_columns = program.hessian(None, np.ones(1 + n_constraints)).tocoo().coords
    n_in_objective = pattern.indptr[1]  # the entries of the Jacobian's first row

    def objective_gradient(w: np.ndarray) -> np.ndarray:
        return np.bincount(pattern.indices[:n_in_objective], program.jacobian(w).data[:n_in_objective], len(w))

    def hessian_entries(w: np.ndarray, objective_weight: np.ndarray, multipliers: np.ndarray) -> np.ndarray:
        return program.hessian(w, np.append(objective_weight, multipliers)).data

    model = uno.Model(uno.PROBLEM_NONLINEAR, len(start), *program.bounds.tolist(), uno.ZERO_BASED_INDEXING)
    model.set_objective(
        uno.MINIMIZE,
        _returning_callback(lambda w: program.values(w)[0], interrupts),
        _filling_callback(objective_gradient, interrupts),
    )
    model.set_constraints(
        n_constraints,
        _filling_callback(lambda w: program.values(w)[1:], interrupts),
        *program.limits.tolist(),
        len(jacobian_rows),
        jacobian_rows.tolist(),
        jacobian_columns.tolist(),
        _filling_callback(lambda w: program.jacobian(w).data[n_in_objective:], interrupts),
    )
    model.set_lagrangian_hessian(
        len(hessian_rows),
        uno.LOWER_TRIANGLE,
        hessian_rows.tolist(),
        hessian_columns.tolist(),
        _filling_callback(hessian_entries, interrupts),
    )
    model.set_lagrangian_sign_convention(uno.MULTIPLIER_POSITIVE)
    model.set_initial_primal_iterate(start.tolist())
    return model


def _returning_callback(function: Callable[..., Any], interrupts: Interrupts) -> Callable[..., Any]:
    """Wrap a function for Uno. Once an exception is waiting, every point is bad, which soon ends the solve."""

    def evaluate(*arguments: Any) -> Any:
        if interrupts.error is not None:
            return np.nan
        return function(*map(np.array, arguments))

    return interrupts.callback(evaluate)


def _filling_callback(function: Callable[..., Any], interrupts: Interrupts) -> Callable[..., None]:
    """Wrap a function whose result is an array. Uno passes the place for that as the last argument."""
    evaluate = _returning_callback(function, interrupts)

    def fill(*arguments: Any) -> None:
        *inputs, result = arguments
        result[:] = evaluate(*inputs)

    return fill


def _options(barrier: float, iterations: int) -> dict[str, Any]:
    push = min(_LARGEST_PUSH, _PUSH_PER_BARRIER * barrier)
    return {
        "logger": "SILENT",
        "max_iterations": iterations,
        "use_function_scaling": False,  # the program is scaled already
        "barrier_initial_parameter": barrier,
        "barrier_push_variable_to_interior_k1": push,
        "barrier_push_variable_to_interior_k2": push,
        "primal_tolerance": _UNO_PRIMAL_TOLERANCE,
        "dual_tolerance": _UNO_DUAL_TOLERANCE,
    }
