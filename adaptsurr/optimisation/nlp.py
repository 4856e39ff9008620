"""The one wrapper round Uno, a sparse interior-point solver."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy.sparse import csr_array, tril

from adaptsurr._extras import require

_FEASIBLE = 1e-6


class Program(Protocol):
    """Minimise values(w)[0], with the other values and w between their bounds."""

    bounds: np.ndarray  # (2, n)
    limits: np.ndarray  # (2, m)

    def values(self, w: np.ndarray) -> np.ndarray: ...

    def jacobian(self, w: np.ndarray | None) -> csr_array:
        """Of all the values. With None, it has an entry wherever there can be one."""

    def hessian(self, w: np.ndarray | None, multipliers: np.ndarray) -> csr_array: ...


class Solved(NamedTuple):
    w: np.ndarray
    multipliers: np.ndarray  # of all the values
    feasible: bool
    failure: str  # empty at an optimum


def solve(program: Program, start: np.ndarray, barrier: float, precision: float, iterations: int) -> Solved:
    """A small first `barrier` keeps the search near its start. `precision` is that of the optimality conditions."""
    uno, count = require("unopy", "optimize"), program.limits.shape[1]
    rows, columns = program.jacobian(None)[1:].tocoo().coords
    lower = tril(program.hessian(None, np.ones(1 + count))).coords
    raised: list[BaseException] = []

    def filling(function: Callable[..., Any]) -> Callable[..., None]:
        """Uno takes any exception for a bad point, and so would swallow Ctrl-C."""

        def fill(*arguments: Any) -> None:
            try:
                arguments[-1][:] = np.nan if raised else function(*map(np.array, arguments[:-1]))
            except BaseException as error:
                raised.append(error)

        return fill

    def objective(w: np.ndarray) -> float:
        filling(lambda point: program.values(point)[0])(w, value := np.full(1, np.nan))
        return value[0]

    model = uno.Model(uno.PROBLEM_NONLINEAR, len(start), *program.bounds.tolist(), uno.ZERO_BASED_INDEXING)
    model.set_objective(uno.MINIMIZE, objective, filling(lambda w: program.jacobian(w)[:1].toarray()[0]))
    model.set_constraints(
        count,
        filling(lambda w: program.values(w)[1:]),
        *program.limits.tolist(),
        len(rows),
        rows.tolist(),
        columns.tolist(),
        filling(lambda w: program.jacobian(w)[rows + 1, columns]),
    )
    model.set_lagrangian_hessian(
        len(lower[0]),
        uno.LOWER_TRIANGLE,
        *(index.tolist() for index in lower),
        filling(lambda w, weight, multipliers: program.hessian(w, np.append(weight, multipliers))[lower]),
    )
    model.set_lagrangian_sign_convention(uno.MULTIPLIER_POSITIVE)
    model.set_initial_primal_iterate(start.tolist())
    solver = uno.UnoSolver()
    solver.set_preset("ipopt")
    for option, setting in _options(barrier, precision, iterations).items():
        solver.set_option(option, setting)
    result = solver.optimize(model)
    if raised:
        raise raised[0]
    w = np.array(result.primal_solution)[: len(start)]
    feasible = bool(np.isfinite(w).all() and result.solution_primal_feasibility <= _FEASIBLE)
    optimal = feasible and (
        result.solution_status == uno.FEASIBLE_KKT_POINT or result.solution_stationarity <= 100 * precision
    )
    failure = (
        "" if optimal else f"{result.optimization_status.name}, {result.solution_status.name}".lower().replace("_", " ")
    )
    return Solved(w, np.append(1.0, np.array(result.constraint_dual_solution)[:count]), feasible, failure)


def _options(barrier: float, precision: float, iterations: int) -> dict[str, Any]:
    return {
        "logger": "SILENT",
        "max_iterations": iterations,
        "barrier_initial_parameter": barrier,
        "barrier_push_variable_to_interior_k1": min(1e-2, 10 * barrier),
        "barrier_push_variable_to_interior_k2": min(1e-2, 10 * barrier),
        "primal_tolerance": 1e-8,
        "dual_tolerance": precision,
    }
