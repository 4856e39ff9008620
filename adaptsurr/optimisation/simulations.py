"""Whole solves at chosen parameters, with the answers' gradients.

The parameters ride along as states at rest, and the adjoint at t0 is then the gradient. A point p has the parameters,
then any free final time, each from 0 to 1 between its bounds.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from adaptsurr.bounds.qoi_bound import qoi_bounds
from adaptsurr.derivatives.numpy_function import as_given
from adaptsurr.errors import InputError, SolveFailed
from adaptsurr.ode.multiple_shooting import Guess
from adaptsurr.ode.system import OdeSystem
from adaptsurr.ode.trajectory import Trajectory
from adaptsurr.optimisation.aim import Aim
from adaptsurr.optimisation.edges import Edge
from adaptsurr.optimisation.scales import unknown_ranges
from adaptsurr.sensitivity.functionals import read
from adaptsurr.sensitivity.solution import Solution, integrate
from adaptsurr.statement.answers import Peak
from adaptsurr.statement.form import StandardForm
from adaptsurr.statement.problem import Problem, start_of

_PANELS = 16  # few, since the bounds of a trial only steer the search
_LEAST_WORK = 20_000  # calls of the right-hand side that any trial may make
_WORK_GROWTH = 10  # and this many times those of the last one


class Simulation(NamedTuple):
    """The m columns are the problem's answers, then the furthest that the path goes beyond each watched edge."""

    values: np.ndarray  # (n_s, m)
    slopes: np.ndarray  # by p: (n_s, m, n_p)
    bounds: np.ndarray  # (n_s, m)
    solution: Solution


class Box:
    """The way between points p and the problem."""

    def __init__(self, aim: Aim) -> None:
        self._aim = aim
        ranges = [(variable.value, *variable.bounds) for variable in aim.variables.values()]
        if aim.final_time:
            ranges.append((aim.problem.t_span[1], *aim.final_time))
        values, self._low, self._high = np.array(ranges).T
        self.width = self._high - self._low
        self.guess = (values - self._low) / np.where(self.width > 0, self.width, 1)

    def problem(self, p: np.ndarray) -> Problem:
        aim = self._aim
        values = (self._low + self.width * p).clip(self._low, self._high).tolist()
        end = values[-1] if aim.final_time else aim.problem.t_span[1]
        return aim.set_to(dict(zip(aim.variables, values, strict=False)), end)


class Simulator:
    """Simulates on one round's surrogates, and remembers what it has simulated."""

    def __init__(
        self, aim: Aim, models: Sequence[Any], edges: Sequence[Edge], tolerance: float, state_ranges: np.ndarray | None
    ) -> None:
        self.edges, self._aim, self._box, self._models = tuple(edges), aim, Box(aim), models
        self._tolerance, self._state_ranges = tolerance, state_ranges
        self._known: dict[bytes, Simulation | None] = {}
        self._first_form: StandardForm | None = None
        self._work = 0.0
        self.refusal = ""  # why the last trial that gave nothing did so

    def __call__(self, p: np.ndarray) -> Simulation | None:
        """None if the solve fails, or an answer that is needed has no value or no derivative."""
        p = p.clip(0, 1)
        if p.tobytes() not in self._known:
            try:
                self._known[p.tobytes()] = self._simulate(p)
            except SolveFailed as error:
                self._known[p.tobytes()], self.refusal = None, str(error).rstrip(".")
        return self._known[p.tobytes()]

    def guess_for(self, p: np.ndarray, form: StandardForm) -> Guess | None:
        """The path of the nearest point that was simulated, moved to this form's start and stretched to its span."""
        known = [(np.frombuffer(key), run) for key, run in self._known.items() if run is not None]
        if not known:
            return None
        _, nearest = min(known, key=lambda pair: abs(pair[0] - p).max())
        path, other = nearest.solution.trajectory, nearest.solution.system.form
        (t0, tf), n_x = form.t_span, form.x0.shape[1]
        stretch = (tf - t0) / (other.t_span[1] - t0)
        shift = (form.x0 - other.x0[:, :n_x])[:, None]
        return Guess(t0 + (path.knots - t0) * stretch, _Moved(path, t0, stretch, shift))

    def _simulate(self, p: np.ndarray) -> Simulation | None:
        aim = self._aim
        try:
            problem = self._watching_edges(self._box.problem(p))
        except InputError as error:  # x0 or the first inputs may have no value at a bound
            self.refusal = str(error).rstrip(".")
            return None
        form = self._form_of(problem)
        ranges = unknown_ranges(form.x0)
        if self._state_ranges is not None:
            ranges[: len(self._state_ranges)] = torch.tensor(self._state_ranges)
        system = OdeSystem(replace(form, state_ranges=ranges, guess=self.guess_for(p, form)), self._models, trial=True)
        solution = integrate(system, self._tolerance, panels=_PANELS, work=max(_LEAST_WORK, _WORK_GROWTH * self._work))
        self._work = solution.work
        for i in (aim.objective, *aim.constrained):
            if solution.missed[:, i].any():
                self.refusal = f"{form.columns[i].label} does not exist"
                return None
        slopes = [_by_parameters(problem, solution)]
        if aim.final_time:
            slopes.append(_by_final_time(solution)[..., None])
        by_p = torch.cat(slopes, -1).numpy() * self._box.width
        if not np.isfinite(by_p[:, [aim.objective, *aim.constrained]]).all():
            self.refusal = "an answer has no derivative by the variables"
            return None
        return Simulation(solution.qoi.numpy(), by_p, qoi_bounds(solution, np.inf).numpy(), solution)

    def _form_of(self, problem: Problem) -> StandardForm:
        """The parameters are states here, so every trial can use the first one's functions and their recordings."""
        form = self._aim.standard_form(problem, lifted="constant")
        if form.large:  # its functions keep their patterns of zeros, which the parameters may change
            return form
        first = self._first_form = self._first_form or form
        return replace(form, terms=first.terms, dynamics=first.dynamics)

    def _watching_edges(self, problem: Problem) -> Problem:
        if not self.edges:
            return problem
        terms = list(problem.terms.values()) if problem.terms else [problem]
        answers = dict(problem.qoi)  # type: ignore[arg-type]
        for edge in self.edges:
            term = terms[edge.term]
            answers[f"the domain's edge {edge}"] = Peak(_Excess(term.inputs, len(term.domain), edge))
        return replace(problem, qoi=answers)


@dataclass(frozen=True)
class _Moved:
    """A trajectory's first states, stretched in time from t0 and shifted."""

    path: Trajectory
    t0: float
    stretch: float
    shift: Tensor  # (n_s, 1, n_x)

    def __call__(self, t: Tensor) -> Tensor:
        return self.path.states(self.t0 + (t - self.t0) / self.stretch)[..., : self.shift.shape[-1]] + self.shift


@dataclass(frozen=True)
class _Excess:
    """How far the inputs are beyond an edge, at the worst site, as a share of the domain's width."""

    inputs: Any
    n_z: int
    edge: Edge

    def __call__(self, t: Any, x: Any, g: Any, u: Any) -> Any:
        z = as_given(self.inputs(t, x, u)).reshape(-1, self.n_z)[:, self.edge.input]
        return (self.edge.side * (z - self.edge.limit) / self.edge.width).max()


def _by_parameters(problem: Problem, solution: Solution) -> Tensor:
    """The answers' derivatives (n_s, n_q, n_u), through the dynamics and through x0."""
    x0, count = solution.system.form.x0, len(problem.variables or ())
    by_start = solution.adjoint.states[:, 0, : x0.shape[1]].mT
    if not callable(problem.x0):
        return by_start[..., -count:]
    _, (x0_by_u,) = start_of(problem).verify(x0[:1, -count:], wrt=(0,))
    return by_start[..., -count:] + by_start[..., :-count] @ x0_by_u.reshape(len(x0), -1, count)


def _by_final_time(solution: Solution) -> Tensor:
    """The rate of each answer that is read at tf, and zero for the others: (n_s, n_q)."""
    system, mesh, trajectory = solution.system, solution.mesh, solution.trajectory
    t = mesh.node_times[:, -1:]
    x = trajectory.states(t)
    dynamics, running = system.rates(t, x)[:, 0].split([system.n_x, system.n_q], -1)
    _, by_time, by_state = system.terminal(t[:, 0], x[:, 0])
    of_integrals = iter((running + by_time + (by_state @ dynamics[..., None])[..., 0]).T)
    last = torch.full(t.shape, mesh.lengths.shape[1])
    rates = [
        next(of_integrals) if column.value is None else read(solution.linearisation, column.value, last, t)[1][:, 0]
        for column in system.form.columns
    ]
    at_the_end = (solution.read_at >= mesh.t[-1]) & ~trajectory.fired[:, None]
    return torch.stack(rates, 1).nan_to_num(0) * at_the_end
