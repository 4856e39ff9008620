"""The local optimum beside a given decision, by CasADi and IPOPT on the true g. It shares no code with adaptsurr.

The transcription is multiple shooting with linear controls and two steps of the classical Runge–Kutta method to an
interval. Path constraints and the domain hold at the ends and the middle of each interval.
"""

from itertools import pairwise
from typing import NamedTuple

import casadi
import numpy as np

from testbed.optimal_control.control_problem import ControlProblem, Decision, Interval, Trajectory, violation

_LEAST_INTERVALS = 200  # more would make the reference more accurate, and slower
_INTERVALS_PER_PERIOD = 24  # of the forcing, which a control has to follow
_LEAST_SPLIT = 2  # of each of the given decision's intervals
_RETRY_SPLIT = 3  # of each interval, when a solution passes a limit between the points at which it holds
_PERTURBATION = (0.01, 0.02)  # of a variable's range: enough to leave a stationary point, too little to leave a basin
_START_TOLERANCE = 1e-8  # of the trajectory that gives the first states
_CHECK_TOLERANCE = 1e-10  # of the trajectory that verifies a solution
_MOST_VIOLATION = 1e-4  # in SciPy's trajectory of a solution: a tenth of the usual tolerance, on answers of order one
_ACTIVE_MULTIPLIER = 1e-4  # summed along the path; the barrier leaves far less on a constraint that is not active
_IPOPT = {
    "print_level": 0,
    "sb": "yes",
    "max_iter": 600,
    "tol": 1e-8,
    "constr_viol_tol": 1e-9,
    "acceptable_tol": 1e-6,
    "acceptable_constr_viol_tol": 1e-8,
    "bound_relax_factor": 1e-10,
    # Each of some thousand inequalities adds to the barrier, which must stay small beside the objective.
    "obj_scaling_factor": 100,
    # With a small first barrier and no push from the bounds, the search starts where it is told to.
    "mu_init": 1e-4,
    "bound_push": 1e-4,
    "bound_frac": 1e-4,
}


class Reference(NamedTuple):
    objective: float
    error: float  # of the objective, to first order, from integration and from limits passed between the nodes
    decision: Decision
    active: list[str]  # the constraints that limit it, which may include "domain"
    starts_solved: int


class ReferenceFailure(RuntimeError):
    """There is no reference, so nothing is known of the optimum."""


class _CoarseGrid(ReferenceFailure):
    """A solution is feasible on the grid, but not when SciPy simulates it."""


def local_optimum(problem: ControlProblem, start: Decision, seed: int = 0) -> Reference:
    """Return the best feasible solution from `start`, and from two copies that are perturbed in opposite directions.

    Raises:
        ReferenceFailure: If neither perturbed start is solved, since `start` alone may be a saddle, or if a solution
            is infeasible in SciPy even on a finer grid.
    """
    nodes = _finer_nodes(problem, start)
    shifts = np.random.default_rng(seed).uniform(*_PERTURBATION, len(problem.bounds) + 1)
    try:
        return _best_of_starts(problem, nodes, start, shifts)
    except _CoarseGrid:
        positions = np.linspace(0, len(nodes) - 1, _RETRY_SPLIT * (len(nodes) - 1) + 1)
        return _best_of_starts(problem, np.interp(positions, np.arange(len(nodes)), nodes), start, shifts)


def stationary_point(problem: ControlProblem, start: Decision) -> Reference:
    """Return the result of one solve, for a start so far from the optimum that perturbing it would test nothing."""
    return _MultipleShooting(problem, _finer_nodes(problem, start)).solve(start)


def _best_of_starts(problem: ControlProblem, nodes: np.ndarray, start: Decision, shifts: np.ndarray) -> Reference:
    shooting = _MultipleShooting(problem, nodes)
    solutions = {}
    failures = []
    for direction in (0, 1, -1):
        try:
            solutions[direction] = shooting.solve(_shifted(problem, start, direction * shifts))
        except _CoarseGrid:
            raise  # it may be the best solution, so it cannot be left out
        except ReferenceFailure as failure:
            failures.append(str(failure))
    if 1 not in solutions and -1 not in solutions:
        raise ReferenceFailure("; ".join(failures))
    best = min(solutions.values(), key=lambda solution: problem.sign * solution.objective)
    return best._replace(starts_solved=len(solutions))


def _finer_nodes(problem: ControlProblem, start: Decision) -> np.ndarray:
    """Return a grid that holds the start's nodes, so that it can represent the start exactly."""
    intervals = max(_LEAST_INTERVALS, _INTERVALS_PER_PERIOD * problem.final_time[1] / problem.period)
    pieces = [
        np.linspace(left, right, max(_LEAST_SPLIT, int(np.ceil((right - left) * intervals))), endpoint=False)
        for left, right in pairwise(start.nodes)
    ]
    return np.concatenate([*pieces, [1.0]])


def _shifted(problem: ControlProblem, start: Decision, shifts: np.ndarray) -> Decision:
    """Return the start with each variable, and last the final time, moved by a share of its range.

    Forcing puts a local optimum of the final time in each period, so its range counts as one period at most.
    """
    low, high = np.transpose(problem.bounds)[..., None]
    values = np.clip(start.values + shifts[:-1, None] * (high - low), low, high)
    time_range = min(np.ptp(problem.final_time), problem.period)
    final_time = np.clip(start.final_time + shifts[-1] * time_range, *problem.final_time)
    return Decision(start.nodes, values, float(final_time))


class _Constraint(NamedTuple):
    name: str
    rows: casadi.MX
    limits: Interval


class _Points(NamedTuple):
    """Times, states and variables, with a column for each point."""

    t: casadi.MX
    x: casadi.MX
    u: casadi.MX


class _MultipleShooting:
    """The unknowns are the states after the first node, each variable's values, and the final time."""

    def __init__(self, problem: ControlProblem, nodes: np.ndarray) -> None:
        self.problem = problem
        self.nodes = nodes
        n = len(nodes)
        x0 = np.concatenate([problem.x0, np.zeros(len(problem.names("integral")))])
        later_states = casadi.MX.sym("x", len(x0), n - 1)
        variables = [casadi.MX.sym("u", n if is_control else 1) for is_control in problem.is_control]
        final_time = casadi.MX.sym("tf")
        unknowns = casadi.vertcat(casadi.vec(later_states), *variables, final_time)

        t = final_time * casadi.DM(nodes).T
        x = casadi.horzcat(casadi.DM(x0), later_states)
        u = casadi.vertcat(*(row.T if row.numel() == n else casadi.repmat(row, 1, n) for row in variables))
        step = _interval_function(problem, len(x0)).map(n - 1)
        middles, ends = step(t[:, :-1], t[:, 1:], x[:, :-1], u[:, :-1], u[:, 1:])
        path = _Points(
            t=casadi.horzcat(t, (t[:, :-1] + t[:, 1:]) / 2),
            x=casadi.horzcat(x, middles),
            u=casadi.horzcat(u, (u[:, :-1] + u[:, 1:]) / 2),
        )
        end = _Points(t[-1], x[:, -1], u[:, -1])

        point = _point_symbols(problem, len(x0))
        inputs = casadi.Function("inputs", point, [casadi.vertcat(*problem.inputs(casadi, *point))])
        z = inputs.map(path.t.numel())(*path)
        self.constraints = [
            _Constraint("continuity", casadi.vec(ends - later_states), (0, 0)),
            *(_Constraint("domain", z[i, :].T, edges) for i, edges in enumerate(problem.domain)),
            *(_Constraint(name, _answer(problem, name, path, end), limits) for name, limits in problem.limits.items()),
        ]
        rows = casadi.vertcat(*(constraint.rows for constraint in self.constraints))
        program = {"x": unknowns, "f": problem.sign * _answer(problem, problem.objective, path, end), "g": rows}
        options = {"ipopt": _IPOPT, "print_time": False, "show_eval_warnings": False}
        self.solver = casadi.nlpsol("reference", "ipopt", program, options)
        self.unknown_sizes = [later_states.numel(), *(variable.numel() for variable in variables), 1]
        self.row_sizes = [constraint.rows.numel() for constraint in self.constraints]

    def solve(self, start: Decision) -> Reference:
        problem = self.problem
        states = Trajectory(problem, start, _START_TOLERANCE).states(self.nodes[1:] * start.final_time)
        values = [row[:size] for row, size in zip(start.at(self.nodes), self.unknown_sizes[1:-1], strict=True)]
        first = np.concatenate([states.T.ravel(), *values, [start.final_time]])
        bounds = np.repeat([(-np.inf, np.inf), *problem.bounds, problem.final_time], self.unknown_sizes, axis=0)
        limits = np.repeat([constraint.limits for constraint in self.constraints], self.row_sizes, axis=0)
        solution = self.solver(x0=first, lbx=bounds[:, 0], ubx=bounds[:, 1], lbg=limits[:, 0], ubg=limits[:, 1])
        if not self.solver.stats()["success"]:
            raise ReferenceFailure(f"IPOPT ends with {self.solver.stats()['return_status']}")

        _, *values, final_time = np.split(solution["x"].full().ravel(), np.cumsum(self.unknown_sizes)[:-1])
        values = np.array([np.broadcast_to(row, self.nodes.shape) for row in values])
        multipliers = np.split(solution["lam_g"].full().ravel(), np.cumsum(self.row_sizes)[:-1])
        prices = [float(np.abs(part).sum()) for part in multipliers]
        decision = Decision(self.nodes, values, final_time.item())
        return self._verified(decision, problem.sign * float(solution["f"]), prices)

    def _verified(self, decision: Decision, objective: float, prices: list[float]) -> Reference:
        """Simulate a solution in SciPy, and charge each constraint's violation at the sum of its multipliers."""
        trajectory = Trajectory(self.problem, decision, _CHECK_TOLERANCE)
        answers = trajectory.answers()
        ranges = zip(trajectory.input_ranges().tolist(), self.problem.domain, strict=True)
        violations = [
            *(max(violation(z, edges) for z in extremes) for extremes, edges in ranges),
            *(violation(answers[name], limits) for name, limits in self.problem.limits.items()),
        ]
        if max(violations) > _MOST_VIOLATION:
            raise _CoarseGrid(f"IPOPT's solution passes a limit by {max(violations):.1e} when SciPy simulates it")
        # The first constraint is continuity, which the simulation meets by itself.
        error = abs(answers[self.problem.objective] - objective) + float(np.dot(prices[1:], violations))
        priced = zip(self.constraints[1:], prices[1:], strict=True)
        active = sorted({constraint.name for constraint, price in priced if price > _ACTIVE_MULTIPLIER})
        return Reference(objective, error, decision, active, starts_solved=1)


def _answer(problem: ControlProblem, name: str, path: _Points, end: _Points) -> casadi.MX:
    """Return an answer as one number, or for a peak, as its value at each point of the path."""
    kind = problem.outputs[name].kind
    if kind == "integral":
        return end.x[len(problem.x0) + problem.names("integral").index(name)]
    point = _point_symbols(problem, end.x.numel())
    value = casadi.Function(name, point, [problem.output(name, casadi, *point)])
    if kind == "peak":
        return value.map(path.t.numel())(*path).T
    return value(*end)


def _point_symbols(problem: ControlProblem, n_x: int) -> list[casadi.SX]:
    return [casadi.SX.sym("t"), casadi.SX.sym("x", n_x), casadi.SX.sym("u", len(problem.bounds))]


def _interval_function(problem: ControlProblem, n_x: int) -> casadi.Function:
    """Return the map from an interval's end times, first state and end variables to its middle and last states."""
    t0, x0, u0 = _point_symbols(problem, n_x)
    t1, _, u1 = _point_symbols(problem, n_x)

    def slope(share: float, x: casadi.SX) -> casadi.SX:
        rates = problem.augmented_rates(casadi, t0 + share * (t1 - t0), x, u0 + share * (u1 - u0))
        return (t1 - t0) * casadi.vertcat(*rates)

    def half_step(share: float, x: casadi.SX) -> casadi.SX:
        h = 1 / 2
        k1 = slope(share, x)
        k2 = slope(share + h / 2, x + h / 2 * k1)
        k3 = slope(share + h / 2, x + h / 2 * k2)
        k4 = slope(share + h, x + h * k3)
        return x + h / 6 * (k1 + 2 * k2 + 2 * k3 + k4)

    middle = half_step(0, x0)
    return casadi.Function("interval", [t0, t1, x0, u0, u1], [middle, half_step(1 / 2, middle)])
