"""The nonlinear program in a few parameters, solved by SLSQP. Its result is judged here, whatever its status says."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy.optimize import linprog, minimize

from adaptsurr.optimisation import edges
from adaptsurr.optimisation.aim import Aim
from adaptsurr.optimisation.method import DOMAIN_WEIGHT, Formulation
from adaptsurr.optimisation.scales import Units
from adaptsurr.optimisation.simulations import Simulation, Simulator

_FTOL = 1e-3  # share of the precision. SLSQP takes its ftol as absolute, so the objective must be scaled first
_ITERATIONS = 30
_PATIENCE = 8  # trials in a row without a better point, after which its line search is lost in the noise
_RESTARTS = 8  # of SLSQP, each after a step that showed it to have stopped early
_RADII = 0.1 ** np.arange(11)  # of those steps, as shares of each range, which may be far wider than it need be
_WORTHWHILE = 0.02  # share of the precision that such a step must gain
_VIOLATION_SHARE = 1e-3  # and, where a limit is missed, share of the penalty for that
_SAME_POINT = 1e-2  # share of each range within which a search has come back to a known optimum
_NO_VALUE = 1e6  # units that stand for a point which cannot be simulated, so that the line search turns back

_OPTIMISTIC_FTOL = 1e-2  # the bounds are rough, so a finer search would only follow their noise
_BOUND_STEP = 1e-2  # share of a parameter's range over which the slope of a bound is taken


class _Row(NamedTuple):
    """side · (value − limit) / unit, which is minimised for the objective and at most zero for the others."""

    column: int
    side: float
    limit: float
    unit: float
    accuracy: float
    price: float


class _Done(Exception):
    """Ends SLSQP from within."""


class Descent(NamedTuple):
    p: np.ndarray
    residual: float  # what may be left to gain, in the objective's unit
    failure: str


class ParameterProgram:
    """If it is `optimistic`, each answer moves by its own bound, which allows a little more than any one g does."""

    def __init__(
        self, aim: Aim, simulate: Simulator, first: Simulation, units: Units, formulation: Formulation, optimistic: bool
    ) -> None:
        self._simulate, self._first, self._optimistic = simulate, first, optimistic
        i, penalty = aim.objective, formulation.penalty
        self._unit, self._precision = units.unit[i], units.accuracy[i] / units.unit[i]
        start = first.values[:, i].mean()
        rows = [_Row(i, aim.sign, start, self._unit, units.accuracy[i], float(formulation.with_objective))]
        for i in aim.constrained:
            for side, limit in ((-1, aim.low[i].item()), (1, aim.high[i].item())):
                if np.isfinite(limit):
                    rows.append(_Row(i, side, limit, units.unit[i], units.accuracy[i], penalty))
        for i, edge in enumerate(simulate.edges, len(aim.low)):
            rows.append(_Row(i, 1, edge.room(formulation.widened), 1, edges.ACCURACY, DOMAIN_WEIGHT * penalty))
        self._columns, self._sides, self._limits, self._units, self._accuracies, self._prices = map(
            np.array, zip(*rows, strict=True)
        )
        self._has_peaks = any(first.solution.system.form.columns[i].kind == "peak" for i in self._columns)

    def minimise(self, start: np.ndarray, known: Sequence[Descent] = ()) -> Descent:
        """SLSQP stops early at a corner, or after one short step. So a step of our own tests each of its results.

        A search that comes back to a `known` result of this program is not followed to its end again.
        """
        p = start
        if (predicted := self._merit(p) - self._linearised_optimum(p, _RADII[0])[1]) <= self._worthwhile(p):
            return Descent(p, max(predicted, 0) * self._unit, "")
        for _ in range(_RESTARTS):
            p = self._slsqp(p, known)
            if same := self._arrived(p, known):
                return same
            better, residual = self._step_downhill(p)
            if better is None:
                return Descent(p, residual * self._unit, "")
            p = better
        return Descent(p, np.inf, f"it was still gaining after {_RESTARTS} restarts")

    def objective(self, p: np.ndarray) -> float:
        """With the sign with which it is minimised, in its own unit."""
        return self._rows(p)[:, 0].mean() * self._unit + self._sides[0] * self._limits[0]

    def violation(self, p: np.ndarray) -> float:
        """The sum of what the limits and the domain are missed by, each over its accuracy."""
        return self._misses(p) @ (self._units / self._accuracies)[1:]

    def violations(self, p: np.ndarray) -> np.ndarray:
        """What each column of a simulation misses its limits by, in its own unit."""
        found = np.zeros(self._first.values.shape[1])
        np.maximum.at(found, self._columns[1:], self._misses(p) * self._units[1:])
        return found

    def _rows(self, p: np.ndarray) -> np.ndarray:
        """(n_s, rows)."""
        if (simulation := self._simulate(p)) is None:
            return np.full((len(self._first.values), len(self._columns)), _NO_VALUE)
        excess = self._sides * (simulation.values[:, self._columns] - self._limits)
        return (excess - self._optimistic * simulation.bounds[:, self._columns]) / self._units

    def _slopes(self, p: np.ndarray) -> np.ndarray:
        """(n_s, rows, n_p)."""
        simulation = self._simulate(p) or self._first
        slopes = self._sides[:, None] * simulation.slopes[:, self._columns]
        for j in range(len(p) if self._optimistic else 0):
            step = _BOUND_STEP if p[j] + _BOUND_STEP <= 1 else -_BOUND_STEP
            beside = self._simulate(p + step * np.eye(len(p))[j]) or simulation
            slopes[..., j] -= (beside.bounds - simulation.bounds)[:, self._columns] / step
        return slopes / self._units[:, None]

    def _misses(self, p: np.ndarray) -> np.ndarray:
        return self._rows(p)[:, 1:].max(0).clip(min=0)

    def _merit(self, p: np.ndarray) -> float:
        if self._simulate(p) is None:
            return np.inf
        return self._prices @ np.append(self._rows(p)[:, 0].mean(), self._misses(p))

    def _slack_jacobian(self) -> np.ndarray:
        """The members of an ensemble share each limit's slack."""
        return np.tile(np.eye(len(self._columns) - 1), (len(self._first.values), 1))

    def _arrived(self, p: np.ndarray, known: Sequence[Descent]) -> Descent | None:
        near = (other for other in known if abs(p - other.p).max() <= _SAME_POINT)
        return next((other for other in near if self._merit(p) >= self._merit(other.p)), None)

    def _worthwhile(self, p: np.ndarray) -> float:
        return _WORTHWHILE * self._precision + _VIOLATION_SHARE * self._prices[1:] @ self._misses(p)

    def _slsqp(self, start: np.ndarray, known: Sequence[Descent]) -> np.ndarray:
        """The best point that SLSQP visits. Its unknowns w are p, then one slack for each limit."""
        n, slacks, visited = len(start), self._slack_jacobian(), [start]
        iterates = [start]

        def cost(w: np.ndarray) -> float:
            visited.append(w[:n].clip(0, 1))
            if len(visited) - np.argmin([self._merit(p) for p in visited]) > _PATIENCE:
                raise _Done
            return self._prices @ np.append(self._rows(w[:n])[:, 0].mean(), w[n:])

        def stop_if_done(w: np.ndarray) -> None:
            iterates.append(w[:n].clip(0, 1))
            # Its own test is too fine for a point that stays infeasible, where the penalty dwarfs the objective.
            merits = [self._merit(p) for p in iterates[-3:]]
            stuck = len(merits) == 3 and np.ptp(merits) < _FTOL / _WORTHWHILE * self._worthwhile(iterates[-1])
            if stuck or self._arrived(iterates[-1], known):
                raise _Done

        limits = {
            "type": "ineq",
            "fun": lambda w: (w[n:] - self._rows(w[:n])[:, 1:]).ravel(),
            "jac": lambda w: np.hstack([-self._slopes(w[:n])[:, 1:].reshape(-1, n), slacks]),
        }
        ftol = (_OPTIMISTIC_FTOL if self._optimistic else _FTOL) * self._precision
        with suppress(_Done):
            minimize(
                cost,
                np.append(start, self._misses(start)),
                jac=lambda w: np.append(self._prices[0] * self._slopes(w[:n])[:, 0].mean(0), self._prices[1:]),
                method="SLSQP",
                bounds=[(0, 1)] * n + [(0, None)] * slacks.shape[1],
                constraints=[limits] if slacks.size else [],
                options={"ftol": ftol, "maxiter": _ITERATIONS},
                callback=stop_if_done,
            )
        return min(visited, key=self._merit)

    def _step_downhill(self, p: np.ndarray) -> tuple[np.ndarray | None, float]:
        """A clearly better point, if the linearised program leads to one. Otherwise, what it leaves to gain."""
        merit, worthwhile, best_gain = self._merit(p), self._worthwhile(p), 0.0
        for radius in _RADII:
            step, least = self._linearised_optimum(p, radius)
            if (predicted := merit - least) <= worthwhile:
                break
            trials = [p + step]
            # Where two peaks are tied, the step may have lowered one and raised the other. Then heed both.
            if self._has_peaks and merit - self._merit(p + step) <= worthwhile and self._simulate(p + step):
                along_ridge, least = self._linearised_optimum(p, radius, p + step)
                trials += [p + along_ridge] * bool(merit - least > worthwhile)
            best = min(trials, key=self._merit)
            if merit - self._merit(best) > worthwhile:
                return best.clip(0, 1), np.inf
            best_gain = max(best_gain, merit - self._merit(best))
        return None, max(best_gain, predicted)

    def _linearised_optimum(self, p: np.ndarray, radius: float, *others: np.ndarray) -> tuple[np.ndarray, float]:
        """The best step within the radius, and the merit that it promises.

        Each row is the largest of its tangents at p and at the `others`. The linear program's unknowns are the step,
        the objective and the slacks. They count in the precision, since its solver's tolerances are absolute.
        """
        count, members = len(self._columns), len(self._first.values)
        ceilings = np.zeros((1 + members * (count - 1), count))
        ceilings[0, 0], ceilings[1:, 1:] = 1, self._slack_jacobian()
        matrix, limits = [], []
        for point in (p, *others):
            slopes = self._slopes(point)
            rows = np.minimum(self._rows(point) + slopes @ (p - point), self._rows(p))
            by_step = np.vstack([slopes[:, 0].mean(0), slopes[:, 1:].reshape(-1, len(p))])
            matrix.append(np.hstack([by_step, -ceilings]))
            limits.append(-np.append(rows[:, 0].mean(), rows[:, 1:]) / self._precision)
        reach = np.stack([np.maximum(-radius, -p), np.minimum(radius, 1 - p)], 1)
        result = linprog(
            np.append(np.zeros_like(p), self._prices),
            A_ub=np.vstack(matrix),
            b_ub=np.concatenate(limits),
            bounds=[*(reach / self._precision).tolist(), (None, None), *[(0, None)] * (count - 1)],
        )
        if not result.success:  # which proves nothing, so the gain that is left stays unknown
            return np.zeros_like(p), -np.inf
        return result.x[: len(p)] * self._precision, result.fun * self._precision
