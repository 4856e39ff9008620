"""A solved trajectory with its QoI, the QoI's adjoint, and the integrator's own error."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from adaptsurr._tensors import F64, ROUNDOFF
from adaptsurr.integration.events import end_at_events
from adaptsurr.integration.linearisation import Adjoint, Linearisation
from adaptsurr.integration.matrices import Matrices
from adaptsurr.integration.mesh import PANEL_WORK, PANELS, Mesh, build_mesh
from adaptsurr.integration.solver import Accuracy, inside
from adaptsurr.integration.sweeps import Sweeps
from adaptsurr.integration.switches import find_switches
from adaptsurr.integration.system import System
from adaptsurr.integration.trajectory import MAX_WORK, Trajectory, failure, name_member, solve

TIGHTEST = 1e-12
"""Below this tolerance, roundoff outweighs what the solver gains."""


@dataclass(frozen=True)
class Solution:
    """What every bound is made from. Arrays of shape (n_s, N, 3, ...) are at the mesh's Radau points."""

    linearisation: Linearisation
    tolerance: float
    z: Tensor  # (n_s, N, 3, n_z)
    g: Tensor  # (n_s, N, 3, n_g)
    epsilon: Tensor  # (n_s, N, 3, n_g)
    x: Tensor  # at the nodes, corrected for the solver's error: (n_s, N + 1, n_x)
    correction: Tensor  # (n_s, N + 1, n_x)
    end: Tensor  # (n_s,)
    qoi: Tensor  # (n_s, n_q)
    qoi_error: Tensor  # the integrator's: (n_s, n_q)
    adjoint: Adjoint  # of the n_q QoIs
    stops: tuple[float, ...]  # times inside features that a solver has stepped over

    @property
    def system(self) -> System:
        return self.linearisation.system

    @property
    def trajectory(self) -> Trajectory:
        return self.linearisation.trajectory

    @property
    def mesh(self) -> Mesh:
        return self.linearisation.mesh

    @property
    def matrices(self) -> Matrices:
        """For what needs dense matrices at any size."""
        known = self.linearisation
        return (
            known if isinstance(known, Matrices) else Matrices(self.system, self.trajectory, self.mesh, known.switches)
        )

    def node_weights(self) -> Tensor:
        """w at the nodes: (n_s, N + 1, n_q, n_g)."""
        running = self.mesh.t <= self.trajectory.end[:, None]
        return self.linearisation.node_weights(self.adjoint.states) * running[..., None, None]

    @property
    def work(self) -> float:
        """What it took, in calls of the right-hand side."""
        return max(self.trajectory.work, PANEL_WORK * len(self.mesh.t) / 2)


def integrate(
    system: System, tolerance: float, *, panels: int = PANELS, like: Solution | None = None, work: float = MAX_WORK
) -> Solution:
    """Solve, linearise, and take one Newton step on the solver's residual.

    The step removes most of the solver's error, and its size, without cancellation between the solver's steps, is
    reported as the error. `like` is a similar solution, which shows how large the states get. Beyond `work`, it fails.
    """
    trajectory = solve_to_end(system, solver_accuracy(system, tolerance, like, work))
    mesh = build_mesh(system, trajectory, tolerance, panels, work)
    n_x = system.n_x

    states = trajectory.states(mesh.times)
    g = system.g(mesh.times, states)
    switches = list(find_switches(system, trajectory, mesh, states, g))
    linearisation = (Sweeps if system.form.large else Matrices)(system, trajectory, mesh, switches)
    running = mesh.weights[..., None] * system.running(mesh.times, states, g)
    x = trajectory.states(trajectory.times(mesh.t))
    terminal, terminal_gradient = system.terminal(x[:, -1])

    # The QoI's derivative with respect to the final (x, q). An event adds the term for its moving time.
    final = torch.cat([terminal_gradient.mT, torch.eye(system.n_q, dtype=F64).expand(system.n_s, -1, -1)], 1)
    correction = linearisation.correction()[..., :n_x]
    end, corrected = trajectory.end, x + correction
    if trajectory.fired.any():
        _, last = inside(mesh.t[0], end)  # just before the event, since a rate may jump at it
        arriving = trajectory.states(last)
        rates = system.rates(last, arriving)
        shift = system.event_time_gradient(last, arriving, rates[:, :n_x])
        shift = torch.where(trajectory.fired[:, None], shift, 0.0)
        final[:, :n_x] += shift[..., None] * (rates[:, None] @ final)
        delay = (shift * correction[:, -1]).sum(-1)
        delay[delay.abs() > end - mesh.t[0]] = torch.nan  # the event only touches zero
        corrected += (mesh.t >= end[:, None])[..., None] * (delay[:, None] * rates[:, :n_x])[:, None]
        end = end + delay

    load = torch.zeros(*x.shape[:2], *final.shape[1:], dtype=F64)
    load[:, -1] = final
    adjoint = linearisation.adjoint(load)
    qoi = terminal + running.sum((1, 2)) + adjoint.defects.sum(1)
    finite = qoi.isfinite().all(-1) & adjoint.masses.isfinite().flatten(1).all(-1) & corrected.isfinite().all((1, 2))
    if not finite.all():
        member = int((~finite).nonzero()[0])
        cause = f"the QoI{name_member(system, member)} or its sensitivity is not finite."
        if trajectory.fired[member]:
            cause += " The event must cross zero, not only touch it: for a tank that drains, stop at a small level."
        raise failure(system, trajectory, trajectory.end[member].item(), cause)

    # One step's full tolerance, for a kink in the dynamics that falls between the points of the residual.
    unseen = tolerance * (adjoint.states[:, :, :n_x].abs() * x.abs()[..., None]).sum(2).amax(1)
    stops = (*(like.stops if like else ()), *_stepped_over(adjoint, mesh, unseen))
    error = _solver_error(adjoint, trajectory, mesh) + unseen + mesh.quadrature_error
    error += 100 * ROUNDOFF * (terminal.abs() + running.abs().sum((1, 2)))
    z = system.inputs(mesh.times, states)
    epsilon = system.joint.error_bound(z)
    return Solution(linearisation, tolerance, z, g, epsilon, corrected, correction, end, qoi, error, adjoint, stops)


def solve_to_end(system: System, accuracy: Accuracy) -> Trajectory:
    trajectory = solve(system, accuracy)
    return trajectory if system.form.event is None else end_at_events(system, trajectory)


def solver_accuracy(system: System, tolerance: float, like: Solution | None, work: float) -> Accuracy:
    size = system.form.x0.abs() if like is None else like.x.abs().amax(1)
    largest = size.amax(-1, keepdim=True)
    # A state that is zero gives no hint of its size, so it is taken to be small.
    small = 1e-2 if system.form.large and system.form.terms[0].sites > 1 else 1e-4  # cells are no trace species
    size = torch.maximum(size, (size == 0) * small * torch.where(largest > 0, largest, 1.0))
    t0, tf = system.form.t_span
    return Accuracy(tolerance, 1e-2 * tolerance * size, (tf - t0) / 16, like.stops if like else (), min(work, MAX_WORK))


def _solver_error(adjoint: Adjoint, trajectory: Trajectory, mesh: Mesh) -> Tensor:
    step = torch.searchsorted(trajectory.knots[1:-1], (mesh.t[:-1] + mesh.t[1:]) / 2)
    n_s, _, n_q = adjoint.defects.shape
    by_step = torch.zeros(n_s, len(trajectory.knots), n_q, dtype=F64).index_add_(1, step, adjoint.defects)
    return by_step.abs().sum(1)


def _stepped_over(adjoint: Adjoint, mesh: Mesh, allowed: Tensor) -> list[float]:
    """The middles of the few intervals whose residual is far beyond the solver's tolerance."""
    excess = (adjoint.defects.abs() / allowed[:, None]).nan_to_num(0, 0).amax((0, 2))
    worst = excess.topk(min(4, len(excess)))
    return ((mesh.t[:-1] + mesh.t[1:]) / 2)[worst.indices[worst.values > 100]].tolist()
