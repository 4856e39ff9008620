"""From a solver's stationary points to a local optimum that is feasible if any nearby point is."""

from __future__ import annotations

import operator
from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np

from adaptsurr.optimisation.edges import Edge
from adaptsurr.optimisation.gap import Gap
from adaptsurr.optimisation.method import PENALTY, Candidate, Formulation, Method, Optimistic
from adaptsurr.optimisation.perturbation import OPPOSED, TOGETHER, Perturbation
from adaptsurr.statement.form import StandardForm

_RETREAT = 0.3  # share of a perturbation that is tried if the solver fails
_MOST_ESCAPES = 5  # each takes at least one more variable, or stretch of a control, off its saddle
_PENALTY_GROWTH = 30.0
_LARGEST_PENALTY = PENALTY * _PENALTY_GROWTH**3  # beyond this the objective is lost in the constraints' rounding
_SAME_OPTIMUM = 0.1  # share of the objective's accuracy within which two solves found the same optimum
_OTHER_OPTIMUM = 1.0  # the share that makes it worth leaving an optimum round which g has been sampled


class Search:
    """It keeps the last optimum, and starts each round from that. Methods that may change it say whether they did."""

    def __init__(self, method: Method, dimension: int) -> None:
        """`dimension` counts the variables, and the final time if that is free."""
        self.method = method
        self._perturbations = TOGETHER if dimension == 1 else OPPOSED + TOGETHER
        self._models: Sequence[Any] = ()
        self.best: Candidate | None = None
        self.failure = ""  # why this round's solve failed, if it did. `best` is then an earlier round's
        self.untested = False  # whether the last test by perturbation failed to finish
        self.point: Any = None  # that of `best`, or else the start
        self._round_starts: list[Any] | None = None
        self._failures = 0
        self._misses = 0  # rounds in a row that failed or ended infeasible
        self._restarted = False

    @property
    def form(self) -> StandardForm:
        return self.method.form_at(self.point)

    @property
    def feasible(self) -> bool:
        return self.best is not None and self.best.feasible

    def memory(self) -> dict[str, Any]:
        return self.method.to_json(self.point)

    def checkpoint(self) -> dict[str, Any]:
        """As JSON, all that the next round reads. That solves again first, so it needs little of `best`."""
        best = self.best
        return {
            "method": self.method.checkpoint(self.point),
            "best": None if best is None else {"penalty": best.formulation.penalty, "violation": best.violation},
            "failures": self._failures,
            "misses": self._misses,
            "restarted": self._restarted,
        }

    def restore(self, checkpoint: dict[str, Any]) -> None:
        """`optimise` must come next."""
        self.point = self.method.restore(checkpoint["method"])
        best = checkpoint["best"]
        self.best = best and Candidate(self.point, Formulation(best["penalty"]), violation=best["violation"])
        self._failures = checkpoint["failures"]
        self._misses = checkpoint["misses"]
        self._restarted = checkpoint["restarted"]
        self._models = ()

    def note(self) -> str:
        return self.method.note(self.point)

    def optimistic(self, perturbed: bool = False) -> Optimistic | None:
        """ε has no slope at a sample. If the optimum lies on one, only a `perturbed` start finds what ε allows."""
        if self.best is None:
            return None
        start = self.method.perturbed(self.best.point, TOGETHER[1]) if perturbed else self.best.point
        return self.method.optimistic(self.best, start)

    def gap(self, optimistic: Optimistic | None, integrated: np.ndarray) -> Gap:
        if self.best is None:
            return Gap()
        grid = self.method.discretisation_error(self.best, integrated)
        return Gap(optimistic.gain if optimistic else np.inf, grid, self.best.residual)

    def optimise(self, models: Sequence[Any], memory: dict[str, Any] | None) -> None:
        """Solve on a new round's surrogates. The first round starts from a stored run's `memory`, if there is one."""
        if len(models) == len(self._models) and all(map(operator.is_, models, self._models)):
            return
        self._models = models
        self.method.use(models)
        self._round_starts = None
        if self.best is None:
            self._adopt(self._first_optimum(memory))
            return
        penalty = self.best.formulation.penalty if self.best.feasible else PENALTY
        found = self.method.solve(self.point, Formulation(penalty), warm=True)
        self._misses = 0 if found.feasible else self._misses + 1
        # A poor surrogate may have led it astray. While that goes on, a fresh start is tried ever less often.
        if self._misses.bit_count() == 1:
            found = self._recovered(found, self.best)
        self._adopt(found)

    def improve(self, integrated: np.ndarray) -> bool:
        """Make the checks that are worth their cost once the bounds are nearly met.

        `integrated` (n_s, n_q) are the adaptive integrator's answers at the present optimum.
        """
        if self.failure or self.best is None:
            return False
        if not self._restarted:  # the early surrogates chose this optimum, and they may have chosen badly
            self._restarted = True
            fresh = self._steered(self._solve_cold(self._starts[0]))
            moved = fresh.better_than(self.best, _OTHER_OPTIMUM) and self._adopt(fresh)
            if self.leave_saddle() or moved:
                return True
        reconciled = self.method.reconcile(self.best, integrated)
        return reconciled is not None and self._adopt(reconciled)

    def leave_saddle(self, thorough: bool = False) -> bool:
        """Test the optimum by perturbation, and move on if it is only a stationary point."""
        if self.failure or self.best is None:
            return False
        escaped = self._escaped(self.best, self._perturbations if thorough else OPPOSED)
        return escaped is not self.best and self._adopt(escaped)

    def seek_feasibility(self) -> bool:
        """Minimise the violation alone, from beside the optimum and from every start. Then optimise from there."""
        last = self.best if self.best and not self.failure else Candidate(self.point, Formulation(), self.failure)
        if last.feasible:
            return False
        feasibility = Formulation(with_objective=False)
        beside = [self.method.perturbed(self.point, perturbation) for perturbation in self._perturbations]
        closest = last
        for start in [*beside, *self._starts]:
            closest = _best_of([closest, self.method.solve(start, feasibility, warm=False)])
            if closest.feasible:
                break
        if closest is last:
            return False
        if not closest.feasible:  # then it differs at most in which limits give way
            return bool(self.failure) and self._adopt(closest)
        # The objective comes back with the least penalty that keeps what was gained.
        penalty = PENALTY
        while penalty <= _LARGEST_PENALTY:
            found = self.method.solve(closest.point, Formulation(penalty), warm=False)
            if found.feasible:
                return self._adopt(found)
            penalty *= _PENALTY_GROWTH
        self.failure = self.failure or "it found a point that meets the constraints, but could not optimise from there"
        return False

    def limiting_edges(self) -> list[Edge]:
        """Those whose widening betters the optimum. Touching one is not enough: a variable's bound may be there."""
        if self.failure or (best := self.best) is None:
            return []
        if not best.feasible:
            return list(best.edges)
        limiting = []
        for edge in best.edges:
            wider = self.method.solve(best.point, best.formulation._replace(widened=edge), warm=True)
            if wider.better_than(best, _SAME_OPTIMUM):
                limiting.append(edge)
        return limiting

    @property
    def _starts(self) -> list[Any]:
        if self._round_starts is None:
            self._round_starts = self.method.starts()
        return self._round_starts

    def _first_optimum(self, memory: dict[str, Any] | None) -> Candidate:
        guess = self._starts[0]
        self.point = self.method.from_json(memory) if memory else guess
        found = self._or_from_elsewhere(self._solve_cold(self.point))
        return self._escaped(self._steered(found), TOGETHER)

    def _recovered(self, found: Candidate, last: Candidate) -> Candidate:
        """Try afresh from the guess. After a failure, an infeasible point is no reason to give up a feasible one."""
        fresh = self._solve_cold(self._starts[0])
        fresh = self._steered(_best_of([found, self._or_from_elsewhere(fresh) if self._misses > 1 else fresh]))
        return found if found.failure and last.feasible and not fresh.feasible and self._misses <= 2 else fresh

    def _solve_cold(self, start: Any) -> Candidate:
        return self.method.solve(start, Formulation(), warm=False)

    def _or_from_elsewhere(self, found: Candidate) -> Candidate:
        """After a failure, one more start is tried. It is another one each time."""
        if not found.failure:
            return found
        self._failures += 1
        others = self._starts[1:]
        return _best_of([found, self._solve_cold(others[self._failures % len(others)])])

    def _steered(self, found: Candidate) -> Candidate:
        """Raise the penalty for as long as that lowers the violation (Byrd, Nocedal and Waltz, 2008)."""
        while not found.failure and not found.feasible and found.formulation.penalty < _LARGEST_PENALTY:
            again = self.method.solve(found.point, _stricter(found.formulation), warm=False)
            if not again.more_feasible_than(found):
                break
            found = again
        return found

    def _escaped(self, found: Candidate, perturbations: Sequence[Perturbation]) -> Candidate:
        """Solve again from either side. A minimum draws both solves back, and any other stationary point does not.

        A test of the Hessian would pass an inflection, such as u³ at zero.
        """
        for _ in range(0 if found.failure else _MOST_ESCAPES):
            before, self.untested = found, False
            for perturbation in perturbations:
                beside = self._solve_beside(found, perturbation)
                if beside.failure:  # which may well mean that it was on its way to somewhere else
                    beside = self._solve_beside(found, perturbation._replace(size=_RETREAT * perturbation.size))
                self.untested |= bool(beside.failure)
                found = _best_of([found, beside])
            if found is before:
                break
        return found

    def _solve_beside(self, found: Candidate, perturbation: Perturbation) -> Candidate:
        start = self.method.perturbed(found.point, perturbation)
        if found.feasible:
            return self.method.solve(start, found.formulation, warm=True)
        # Too low a penalty would only lead back to the infeasible point.
        return self.method.solve(start, _stricter(found.formulation), warm=False)

    def _adopt(self, found: Candidate) -> bool:
        self.failure = found.failure
        if not found.failure:
            self.best, self.point = found, found.point
        return True


def _stricter(formulation: Formulation) -> Formulation:
    return Formulation(min(_PENALTY_GROWTH * formulation.penalty, _LARGEST_PENALTY))


def _best_of(candidates: list[Candidate]) -> Candidate:
    """The first, unless a later one is clearly better."""
    return reduce(lambda best, other: other if other.better_than(best, _SAME_OPTIMUM) else best, candidates)
