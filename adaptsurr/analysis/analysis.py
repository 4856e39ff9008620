"""What `analyze` returns. The mathematics is in the files beside this one; here it gets its public shapes."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from adaptsurr.analysis.notes import named_answers
from adaptsurr.analysis.regions import Region, rank_regions
from adaptsurr.basics.tensors import as_float64, brief
from adaptsurr.bounds.envelope import envelope, envelope_by_sweeps
from adaptsurr.bounds.gronwall import gronwall_bound, growth_constants
from adaptsurr.bounds.qoi_bound import qoi_bounds, qoi_density
from adaptsurr.bounds.replay import replay_qoi
from adaptsurr.bounds.state_norm import q_norm, weights_on_mesh
from adaptsurr.bounds.trajectory_bound import worst_trajectory
from adaptsurr.derivatives.numpy_function import EitherFunction
from adaptsurr.descriptions.answers import Answer
from adaptsurr.errors import InputError, unknown_name
from adaptsurr.ode.system import OdeSystem
from adaptsurr.sensitivity.solution import Solution
from adaptsurr.statement.problem import Problem
from adaptsurr.surrogates.interface import Approximation


@dataclass(frozen=True, eq=False)
class TrajectoryBound:
    """The largest ‖δx‖_Q on the mesh lies between `attained` and `upper`. Arrays are on `Analysis.t`."""

    attained: Any
    upper: Any
    delta: Any = field(repr=False)  # the worst perturbation found: (n_t, n_g)
    dx: Tensor = field(repr=False)  # what it does to the states: (n_t, n_x)
    density: Tensor = field(repr=False)  # its integral is `attained`: (n_t,)
    regions: list[Region] = field(repr=False)

    @property
    def gap(self) -> Any:
        """upper − attained. Near zero, it proves that `delta` is the global worst case."""
        return self.upper - self.attained


class Analysis:
    """A trajectory under a model, with its first-order sensitivity to the model's error. `analyze` makes it.

    Shapes below are for one trajectory and one QoI. An ensemble adds a first axis (n_s,). Several QoIs add an axis
    (n_q,) after time. Sites add an axis before that of the inputs or outputs, and terms make such a result a dict.
    A result with no axis is a float. If `t_span` decreases, so does `t`, and dt in the formulas below is |dt|.
    """

    def __init__(self, solution: Solution, norm: float = math.inf) -> None:
        self._solution, self._p = solution, norm
        self._system = solution.system
        self._public = solution.system.form.answer_layout.to_user
        self.problem: Problem = solution.system.form.problem
        self.model = solution.system.form.terms.to_user(solution.system.surrogates.models)

    def __repr__(self) -> str:
        return f"Analysis(qoi={brief(self.qoi)}, qoi_bound={brief(self.qoi_bound, 3)}, n_t={len(self.t)})"

    @cached_property
    def t(self) -> Tensor:
        """The mesh (n_t,), shared by an ensemble. A member keeps its final state beyond its own end."""
        t = self._solution.mesh.t.clone()
        t[-1] = max(self._solution.end.max().item(), math.nextafter(t[-2].item(), math.inf))
        return self._system.form.clock(t)

    @property
    def x(self) -> Tensor:
        """The states (n_t, n_x)."""
        return self._public(self._solution.x)

    @property
    def z(self) -> Any:
        """The inputs of g (n_t, n_z)."""
        return self._by_term(self._system.surrogates.split_inputs(self._node_inputs))

    @property
    def t_end(self) -> Any:
        """When the run ended: at the event, or else at tf."""
        return self._public(self._system.form.clock(self._solution.end))

    @property
    def event_fired(self) -> Any:
        """Whether an event ended the run."""
        return self._public(self._solution.trajectory.fired)

    @property
    def events(self) -> Any:
        """The times at which each event fired, as lists by its name. An ensemble has a list of such dicts."""
        times = self._solution.event_times()
        return times if self._system.form.is_ensemble else times[0]

    @property
    def answers(self) -> dict[str, Answer]:
        """For a dict of answers, each with `qoi_bound` plus `integration_error` as its bound."""
        return named_answers(self._solution, qoi_bounds(self._solution, self._p) + self._solution.qoi_error)

    @property
    def qoi(self) -> Any:
        """NaN for an answer whose event or time never came."""
        return self._public(self._solution.or_missing(self._solution.qoi, math.nan), qoi_axis=1)

    @property
    def qoi_bound(self) -> Any:
        """∫ |w|ᵀε dt: to first order, the most that the model's error can change the QoI."""
        return self._public(self._solution.or_missing(qoi_bounds(self._solution, self._p), math.inf), qoi_axis=1)

    @property
    def integration_error(self) -> Any:
        """An estimate, on the safe side, of the integrator's own error in `qoi`. It is not part of `qoi_bound`."""
        return self._public(self._solution.qoi_error, qoi_axis=1)

    @property
    def adjoint(self) -> Tensor:
        """λ (n_t, n_x)."""
        return self._public(self._solution.adjoint.states[:, :, : self._system.n_x].mT, qoi_axis=2)

    @property
    def weights(self) -> Any:
        """w = Bᵀλ + l_g (n_t, n_g), with which δq = ∫ wᵀδ dt."""
        return self._by_term(self._system.surrogates.split_outputs(self._node_weights), qoi_axis=2)

    @property
    def density(self) -> Tensor:
        """|w|ᵀε (n_t,), the integrand of `qoi_bound`."""
        return self._public(qoi_density(self._node_weights, self._node_epsilon[:, :, None], self._p), qoi_axis=2)

    def tangent(self, delta: Any) -> Tensor:
        """δx (n_t, n_x) for the perturbation delta(z) of g. Each entry is at a fixed time, even with an event."""
        states = self._solution.linearisation.tangent(self._along(delta)[..., None])
        return self._public(states[:, :, : self._system.n_x, 0])

    def qoi_derivative(self, delta: Any) -> Any:
        """δq for the perturbation delta(z) of g, from the adjoint."""
        return self._public(
            (self._solution.adjoint.weights_dt * self._along(delta)[..., None]).sum((1, 2, 3)), qoi_axis=1
        )

    def norm(self, dx: Any, Q: Any = None) -> Any:
        """‖dx‖_Q = sqrt(∫ dxᵀ Q dx dt), for dx shaped like `x`. Q is a matrix or a function of t."""
        values = as_float64(dx, "dx")
        if values.shape != self.x.shape:
            raise InputError(f"dx must have the shape of x, {tuple(self.x.shape)}; got {tuple(values.shape)}.")
        values = values.reshape(self._solution.x.shape)
        return self._public(q_norm(values, self._matrices(Q), self._solution.mesh.node_weights))

    def trajectory_bound(self, Q: Any = None) -> TrajectoryBound:
        """Bracket the most that the model's error can change the trajectory, in the norm ‖·‖_Q."""
        solution = self._solution
        worst = worst_trajectory(solution, self._matrices(Q), self._p)
        terms = worst.weights_dt * solution.epsilon
        rate = (qoi_density(terms.sum(2), terms.new_ones(()), self._p) / solution.mesh.lengths).nan_to_num(0)
        interval = (torch.arange(len(self.t)) - 1).clamp(min=0)  # the one that ends at each node
        delta = self._by_term(self._system.surrogates.split_outputs(worst.s[:, interval] * self._node_epsilon))
        attained, upper, dx, density = map(self._public, (worst.attained, worst.upper, worst.dx, rate[:, interval]))
        return TrajectoryBound(attained, upper, delta, dx, density, rank_regions(solution, terms.abs(), 10))

    def envelope(self, states: Sequence[int | str] | None = None) -> Tensor:
        """The most that each state can change at each time (n_t, n_x): the band to draw round `x`.

        `states` picks some, by number or name. In a large system that is far faster, and interpolates in time.
        """
        if states is None:
            return self._public(envelope(self._solution, self._p))
        labels = self._system.form.state_labels
        for state in states:
            if state not in labels and state not in range(-len(labels), len(labels)):
                raise unknown_name("state", state, labels[:50])
        chosen = [labels.index(state) if isinstance(state, str) else state % len(labels) for state in states]
        if not self._system.form.large:
            return self._public(envelope(self._solution, self._p)[..., chosen])
        return self._public(torch.stack([envelope_by_sweeps(self._solution, self._p, i) for i in chosen], -1))

    def replay(self) -> Any:
        """How far the QoI really moves, in the nonlinear ODE, under the worst-case δ of the worse sign.

        Errors that push the states towards a threshold or other events are tried too, and the largest change counts.
        Well above `qoi_bound`, it shows that first order is not enough. It is infinite if that ODE blows up.
        """
        return self._public(replay_qoi(self._solution, self._p).change, qoi_axis=1)

    def regions(self, count: int = 10) -> list[Region]:
        """`count` equal stretches of time, ranked by their share of `qoi_bound`. Members and QoIs count equally."""
        terms = self._solution.adjoint.weights_dt.abs() * self._solution.epsilon[..., None]
        shares = terms / terms.sum((1, 2, 3), keepdim=True).clamp(min=1e-300)
        return rank_regions(self._solution, shares.sum(-1), count)

    def log_norm(self, Q: Any = None, truth: Any = None) -> Tensor:
        """The logarithmic norm of A in the Q-norm (n_t,). With `truth`, a function of one z, it uses that g."""
        return self._public(growth_constants(self._solution, self._matrices(Q), self._true(truth))[0])

    def gronwall(self, L: float | None = None, Q: Any = None, truth: Any = None) -> Tensor:
        """The classical bound on ‖δx(t)‖_Q at each time (n_t,), capped at 1e300.

        L bounds ‖f(t, x, g₁) − f(t, x, g₂)‖_Q / ‖g₁ − g₂‖₂. It defaults to the largest value along the trajectory.
        """
        constant = None if L is None else as_float64(L, "L")
        if constant is not None and (constant.dim() or constant < 0):
            raise InputError(f"L must be a finite number, not negative; got {L!r}.")
        return self._public(gronwall_bound(self._solution, self._matrices(Q), self._true(truth), constant, self._p))

    @cached_property
    def _node_inputs(self) -> Tensor:
        return self._system.inputs(self._solution.mesh.node_times, self._solution.x)

    @cached_property
    def _node_epsilon(self) -> Tensor:
        return self._system.surrogates.error_bound(self._node_inputs)

    @cached_property
    def _node_weights(self) -> Tensor:
        return self._solution.node_weights()

    def _by_term(self, parts: Sequence[Tensor], qoi_axis: int | None = None) -> Any:
        form = self._system.form
        pairs = zip(form.terms, parts, strict=True)
        return form.terms.to_user(
            [self._public(part if term.has_sites else part[..., 0, :], qoi_axis) for term, part in pairs]
        )

    def _true(self, truth: Any) -> OdeSystem | None:
        form = self._system.form
        return (
            None
            if truth is None
            else OdeSystem(form, [Approximation(g, g) for g in form.terms.from_user("truth", truth)])
        )

    def _matrices(self, Q: Any) -> Tensor:
        return weights_on_mesh(Q, self._solution)

    def _along(self, delta: Any) -> Tensor:
        surrogates, functions = self._system.surrogates, self._system.form.terms.from_user("delta", delta, None)

        def change(k: int, z: Tensor) -> Tensor:
            n_g = surrogates.start[k].shape[1]
            if functions[k] is None and isinstance(delta, Mapping):
                return z.new_zeros(len(z), n_g)
            values = EitherFunction("delta", functions[k]).on_last_axis(z).detach()
            if values.shape[-1] != n_g or not values.isfinite().all():
                raise InputError(
                    f"delta must return {n_g} finite values, one for each output; got {values[0].tolist()}."
                )
            return values

        return surrogates.each(change, self._solution.z)
