"""A solved trajectory with its QoI, the QoI's adjoint, and the integrator's own error."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from adaptsurr.basics.tensors import F64, ROUNDOFF
from adaptsurr.derivatives.numpy_function import NumpyFunction
from adaptsurr.errors import SolveFailed
from adaptsurr.ode.forward import solve
from adaptsurr.ode.heap import make_room_beside
from adaptsurr.ode.multiple_shooting import Guess, solve_from
from adaptsurr.ode.pulses import flanks
from adaptsurr.ode.steppers.step import Accuracy
from adaptsurr.ode.system import OdeSystem
from adaptsurr.ode.trajectory import MAX_WORK, Trajectory, failure, name_member
from adaptsurr.sensitivity.answers import answers
from adaptsurr.sensitivity.dense.linearisation import DenseLinearisation
from adaptsurr.sensitivity.difference_error import difference_error
from adaptsurr.sensitivity.jumps.crossings import TOUCHING
from adaptsurr.sensitivity.jumps.switches import find_switches
from adaptsurr.sensitivity.linearisation import Adjoint, Linearisation
from adaptsurr.sensitivity.mesh.mesh import PANELS, Mesh, build_mesh, panel_work
from adaptsurr.sensitivity.mesh.path_values import PathValues
from adaptsurr.sensitivity.peaks import find_summits
from adaptsurr.sensitivity.sparse.linearisation import SparseLinearisation
from adaptsurr.sensitivity.unresolved_states import faint_states
from adaptsurr.statement.form import StandardForm

LOOSEST = 1e-3
"""Above this tolerance, a solve is hardly cheaper, and its estimate of its own error is unreliable."""
TIGHTEST = 1e-12
"""Below this tolerance, roundoff outweighs what the solver gains."""
_FINER = 1e-20  # the factor on the absolute tolerance of a faint state, for each further solve
_FINEST = 1e-50
_FEWEST_STEPS = 16
_MOST_REPAIRS = 64  # intervals that get a step's end after one solve, since the solver stepped over something there
_ROUNDINGS = 4  # of a state's offset, below which no step's error can be told
_DECADES = 1e3  # times its first-order effect, by which even the logarithm of a faint state can be off
_INTERPOLATION_SHARE = 1e-3  # of a bound, beyond which interpolating the Jacobians is not worth its error


class Rivals(NamedTuple):
    """r other times at which the peaks could be."""

    answer: Tensor  # whose rival each is: (r,)
    behind: Tensor  # by how much: (n_s, r)
    weights_dt: Tensor  # (n_s, N, 3, n_g, r)


@dataclass(frozen=True)
class Solution:
    """What every bound is made from. Arrays of shape (n_s, N, 3, ...) are at the mesh's Radau points."""

    linearisation: Linearisation
    tolerance: float
    samples: PathValues
    x: Tensor  # at the nodes, corrected for the solver's error: (n_s, N + 1, n_x)
    correction: Tensor  # (n_s, N + 1, n_x)
    end: Tensor  # (n_s,)
    qoi: Tensor  # (n_s, n_q)
    qoi_error: Tensor  # the integrator's: (n_s, n_q)
    missed: Tensor  # answers whose event or time never came, and which count as zero: (n_s, n_q)
    read_at: Tensor  # the time of each: (n_s, n_q)
    adjoint: Adjoint  # of the n_q QoIs
    rivals: Rivals
    stops: tuple[float, ...]  # times inside features that a solver has stepped over
    finer: Tensor  # the factors on the states' absolute tolerances: (n_s, n_x)

    @property
    def system(self) -> OdeSystem:
        return self.linearisation.system

    @property
    def trajectory(self) -> Trajectory:
        return self.linearisation.trajectory

    @property
    def mesh(self) -> Mesh:
        return self.linearisation.mesh

    @property
    def z(self) -> Tensor:
        """(n_s, N, 3, n_z)."""
        return self.samples.z

    @property
    def g(self) -> Tensor:
        """(n_s, N, 3, n_g)."""
        return self.samples.g

    @property
    def epsilon(self) -> Tensor:
        """(n_s, N, 3, n_g)."""
        return self.samples.epsilon

    @property
    def matrices(self) -> DenseLinearisation:
        """For what needs dense matrices at any size."""
        known = self.linearisation
        return (
            known
            if isinstance(known, DenseLinearisation)
            else DenseLinearisation(self.system, self.trajectory, self.mesh, known.switches)
        )

    def or_missing(self, values: Tensor, filling: float) -> Tensor:
        return values.masked_fill(self.missed, filling)

    def event_times(self) -> list[dict[str, list[float]]]:
        """For each member and event, corrected for the solver's error."""
        events = self.system.form.events
        times = [{event.name: list[float]() for event in events} for _ in self.end]
        for crossing in self.linearisation.crossings:
            member, time = crossing.firing.member, crossing.firing.time
            for event, timing in zip(crossing.firing.events, crossing.timing, strict=True):
                delay = (timing @ self.correction[member, crossing.node]).item()
                times[member][events[event].name].append(self.system.form.clock(time + delay))
        return times

    def node_weights(self) -> Tensor:
        """w at the nodes: (n_s, N + 1, n_q, n_g)."""
        running = self.mesh.t <= self.trajectory.end[:, None]
        return self.linearisation.node_weights(self.adjoint.states) * running[..., None, None]

    @property
    def work(self) -> float:
        """What it took, in calls of the right-hand side."""
        return max(self.trajectory.work, panel_work(self.system) * len(self.mesh.t) / 2)


def integrate(
    system: OdeSystem, tolerance: float, *, panels: int = PANELS, like: Solution | None = None, work: float = MAX_WORK
) -> Solution:
    """Solve, linearise, and take one Newton step on the solver's residual.

    The step removes most of the solver's error, and its size, without cancellation between the solver's steps, is
    reported as the error. `like` is a similar solution, from which this one starts. Beyond `work`, it fails.
    """
    if like:  # it stays in memory beside the new solution
        make_room_beside(like.trajectory)
    finer, outcome = like.finer if like else torch.ones_like(system.form.x0), None
    guess = Guess(like.trajectory.knots, like.trajectory.states) if like else system.form.guess
    # Differences in NumPy take dozens of calls a point. A trial cannot check their interpolation, so it follows `like`.
    by_differences = isinstance(system.form.dynamics, NumpyFunction)
    interpolate = like.linearisation.interpolates if like else by_differences and not system.trial
    while True:
        try:
            outcome, faint = _attempt(
                system, solver_accuracy(system, tolerance, like, work, finer), panels, finer, guess, interpolate
            )
        except SolveFailed:
            if outcome is None:
                raise
            break
        if not (faint & (finer > _FINEST)).any():
            break
        finer = torch.where(faint, _FINER * finer, finer).clamp(min=_FINEST)
    if isinstance(outcome, Solution):
        return outcome
    assert outcome is not None
    raise outcome


def _attempt(
    system: OdeSystem, accuracy: Accuracy, panels: int, finer: Tensor, guess: Guess | None, interpolate: bool
) -> tuple[Solution | SolveFailed, Tensor]:
    """Also the states that were too faint for this accuracy, which may be why an answer is not finite."""
    trajectory = (guess and solve_from(guess, system, accuracy)) or solve(system, accuracy)
    if system.offset:  # a replay is analysed beside two other solutions
        make_room_beside(trajectory)
    with np.errstate(all="ignore"):  # a poor surrogate may overflow a sweep, which is then reported as a failure
        return _analysed(system, trajectory, accuracy, panels, finer, interpolate)


def _analysed(
    system: OdeSystem, trajectory: Trajectory, accuracy: Accuracy, panels: int, finer: Tensor, interpolate: bool
) -> tuple[Solution | SolveFailed, Tensor]:
    """All that follows the forward solve. With `interpolate`, the Jacobians are taken at fewer points, if safe."""
    columns, tolerance = system.form.columns, accuracy.rtol
    summits = {c.name: find_summits(system, trajectory, c.value) for c in columns if c.kind == "peak" and c.value}
    asked = torch.tensor([column.when for column in columns if not isinstance(column.when, str)], dtype=F64)
    marks = torch.cat([asked, *(each.marks for each in summits.values())])
    mesh, samples = build_mesh(system, trajectory, marks, tolerance, panels, accuracy.work)

    linearisation, samples = _linearise(mesh, samples, interpolate)
    running = mesh.weights[..., None] * samples.rates[..., system.n_x :]
    samples.forget("x", "rates")
    x = trajectory.states(trajectory.times(mesh.t))
    correction = linearisation.correction()[..., : system.n_x]
    end, corrected = _corrected_ends(linearisation, x + correction, correction)

    found, rival_of, missed = answers(linearisation, running.sum((1, 2)), summits)
    both, n_q = found.adjoint(linearisation), system.n_answers
    if not isinstance(system.form.dynamics, NumpyFunction):  # whose differences are yet to be checked
        linearisation.release()
    values = found.value + both.defects.sum(1)
    qoi, adjoint = values[:, :n_q], Adjoint(*(part[..., :n_q] for part in both))
    rivals = Rivals(torch.tensor(rival_of).long(), qoi[:, rival_of] - values[:, n_q:], both.weights_dt[..., n_q:])
    # One step's full tolerance, for a kink in the dynamics that falls between the points of the residual.
    origin = system.form.origin[:, None]
    step_error = (x - origin).abs_().mul_(tolerance).add_(_ROUNDINGS * ROUNDOFF * origin.abs())
    unseen = adjoint.states[:, :, : system.n_x].abs().mul_(step_error[..., None]).sum(2).amax(1)
    faint = faint_states(linearisation, adjoint, x, correction, accuracy.atol, 3 * unseen)
    finite = values.isfinite().all(-1) & both.weights_dt.sum((1, 2, 3, 4)).isfinite() & corrected.isfinite().all((1, 2))
    if not finite.all():
        member = int((~finite).nonzero()[0])
        names = [column.label for column, value in zip(columns, qoi[member], strict=False) if not value.isfinite()]
        cause = f"{names[0] if names else 'the QoI'}{name_member(system, member)} or its sensitivity is not finite."
        cause += f" {TOUCHING}" if trajectory.fired[member] else ""
        cause = f"{cause} {system.form.refusal()}".strip()
        return failure(system, trajectory, trajectory.end[member].item(), cause), faint.states

    stops = (*accuracy.stops, *_stepped_over(adjoint, mesh, unseen))
    error = _solver_error(adjoint, trajectory, mesh) + unseen + _DECADES * faint.effect + 100 * ROUNDOFF * qoi.abs()
    integrals = [i for i, column in enumerate(columns) if column.kind == "integral"] if columns else slice(None)
    error[:, integrals] += (mesh.quadrature_error + 100 * ROUNDOFF * running.abs().sum((1, 2)))[
        :, : error[:, integrals].shape[1]
    ]
    read_at = trajectory.end[:, None].minimum(mesh.t[found.nodes[:, :n_q, 0]])
    if not system.trial:
        epsilon = samples.epsilon  # read now, since the user may change the model before a bound is asked for
        if isinstance(system.form.dynamics, NumpyFunction):
            differences = difference_error(linearisation, adjoint, epsilon, found, summits)
            bound = (adjoint.weights_dt.abs() * epsilon[..., None]).sum((1, 2, 3))
            if (differences.of_interpolation > _INTERPOLATION_SHARE * bound).any():
                return _analysed(system, trajectory, accuracy, panels, finer, interpolate=False)
            error += differences.total
    linearisation.release()
    return Solution(
        linearisation, tolerance, samples, corrected, correction, end, qoi, error, missed, read_at, adjoint, rivals,
        stops, finer,
    ), faint.states  # fmt: skip


def _linearise(mesh: Mesh, samples: PathValues, interpolate: bool) -> tuple[Linearisation, PathValues]:
    system, trajectory = samples.system, samples.trajectory
    if system.form.large:
        sweeps = SparseLinearisation(system, trajectory, mesh)
        return sweeps, sweeps.samples
    return DenseLinearisation(system, trajectory, mesh, list(find_switches(mesh, samples)), interpolate), samples


def _corrected_ends(linearisation: Linearisation, x: Tensor, correction: Tensor) -> tuple[Tensor, Tensor]:
    """The solver's error also moves an event that ends the run, and the states from there on."""
    end, t = linearisation.trajectory.end.clone(), linearisation.mesh.t
    for crossing in (crossing for crossing in linearisation.crossings if crossing.firing.final):
        member = crossing.firing.member
        delay = crossing.timing[0] @ correction[member, -1]
        delay = delay.masked_fill(delay.abs() > end[member] - t[0], torch.nan)  # the event only touches zero
        x[member, t >= end[member]] += delay * crossing.rates[: x.shape[-1]]
        end[member] += delay
    return end, x


def solver_accuracy(
    system: OdeSystem, tolerance: float, like: Solution | None, work: float, finer: Tensor | None = None
) -> Accuracy:
    form, origin = system.form, system.form.origin
    size = _state_sizes(form, like) * (finer if finer is not None else like.finer if like else 1)
    atol = torch.maximum(1e-2 * tolerance * size, _ROUNDINGS * ROUNDOFF * origin.abs())
    max_step = min((form.t_span[1] - form.t_span[0]) / _FEWEST_STEPS, form.max_step)
    stops = like.stops if like else flanks(system)
    return Accuracy(tolerance, atol, max_step, stops, min(work, MAX_WORK), origin if origin.any() else None)


def _state_sizes(form: StandardForm, like: Solution | None) -> Tensor:
    """How far from its origin each state is expected to go: (n_s, n_x)."""
    size = (form.x0 - form.origin).abs() if like is None else (like.x - form.origin[:, None]).abs().amax(1)
    if form.state_ranges is not None:
        return torch.where(size > 0, size, form.state_ranges)
    # A state that is zero gives no hint of its size, so it is taken to be small.
    largest = size.amax(-1, keepdim=True)
    small = 1e-2 if form.large and form.terms[0].sites > 1 else 1e-4  # cells are no trace species
    return torch.where(size > 0, size, small * torch.where(largest > 0, largest, 1.0))


def _solver_error(adjoint: Adjoint, trajectory: Trajectory, mesh: Mesh) -> Tensor:
    step = torch.searchsorted(trajectory.knots[1:-1], (mesh.t[:-1] + mesh.t[1:]) / 2)
    n_s, _, n_q = adjoint.defects.shape
    by_step = torch.zeros(n_s, len(trajectory.knots), n_q, dtype=F64).index_add_(1, step, adjoint.defects)
    return by_step.abs().sum(1)


def _stepped_over(adjoint: Adjoint, mesh: Mesh, allowed: Tensor) -> list[float]:
    """The middles of the intervals whose residual is far beyond the solver's tolerance."""
    excess = (adjoint.defects.abs() / allowed[:, None]).nan_to_num(0, 0).amax((0, 2))
    worst = excess.topk(min(_MOST_REPAIRS, len(excess)))
    return ((mesh.t[:-1] + mesh.t[1:]) / 2)[worst.indices[worst.values > 100]].tolist()
