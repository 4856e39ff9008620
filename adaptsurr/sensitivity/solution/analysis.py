"""All that follows the forward solve.

1. Build a mesh with a node wherever an answer is read, and linearise the ODE on it.
2. Correct the states by one Newton step on the solver's residual, which removes most of the solver's error.
3. Read the answers, sweep their adjoints, and correct the answers likewise.
4. Estimate the error that may be left in them.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from adaptsurr.basics.tensors import F64
from adaptsurr.errors import SolveFailed
from adaptsurr.ode.steppers.step import Accuracy
from adaptsurr.ode.system import OdeSystem
from adaptsurr.ode.trajectory import Trajectory, failure, name_member
from adaptsurr.sensitivity.answers import Answers, fixed_times, read_answers
from adaptsurr.sensitivity.backends import Backend
from adaptsurr.sensitivity.jumps.crossings import TOUCHING_ADVICE
from adaptsurr.sensitivity.linearisation import Adjoint, Linearisation
from adaptsurr.sensitivity.mesh.building import build_mesh
from adaptsurr.sensitivity.mesh.path_values import PathValues
from adaptsurr.sensitivity.peaks import LocalMaxima, PeakSampling, find_local_maxima
from adaptsurr.sensitivity.solution.correction import correct_states
from adaptsurr.sensitivity.solution.difference_error import difference_error
from adaptsurr.sensitivity.solution.record import CompetingMaxima, Solution
from adaptsurr.sensitivity.solution.solver_error import one_step_error, solver_error, times_stepped_over
from adaptsurr.sensitivity.solution.unresolved_states import find_unresolved_states


@dataclass(frozen=True, kw_only=True)
class Settings:
    """How a trajectory was solved, and how to analyse it.

    Attributes:
        backend: Dense or sparse.
        accuracy: What the solver was asked for.
        atol_factors: The factors by which its absolute tolerances were lowered (n_s, n_x).
        panels: The fewest panels in the mesh.
        by_differences: Whether the derivatives are finite differences, whose error must then be estimated.
        interpolate: Whether to take A and B at only some of the points, unless that proves too inaccurate.
    """

    backend: Backend
    accuracy: Accuracy
    atol_factors: Tensor
    panels: int
    by_differences: bool
    interpolate: bool


class Attempt(NamedTuple):
    """The result of one analysis. A failure is returned and not raised, since unresolved states may be its cause."""

    outcome: Solution | SolveFailed
    unresolved: Tensor  # the states that need a smaller absolute tolerance: (n_s, n_x)


class _Sensitivities(NamedTuple):
    """The answers, corrected for the solver's error, and their derivatives."""

    qoi: Tensor  # (n_s, n_q)
    adjoint: Adjoint
    competitors: CompetingMaxima
    is_finite: Tensor  # whether all of these are, for each member: (n_s,)


def analyse_trajectory(system: OdeSystem, trajectory: Trajectory, settings: Settings) -> Attempt:
    """Return the solution that this trajectory gives, or a failure if an answer or its sensitivity is not finite."""
    accuracy = settings.accuracy
    maxima = _maxima_of_peaks(system, trajectory, settings.backend.peak_sampling)
    linearisation, path = _linearise(system, trajectory, maxima, settings)
    mesh = linearisation.mesh
    cost_dt = mesh.weights[..., None] * path.rates[..., system.n_x :]
    path.forget("x", "rates")  # the sweeps need the room

    states = correct_states(linearisation)

    answers = read_answers(linearisation, cost_dt.sum((1, 2)), maxima)
    qoi, adjoint, competitors, is_finite = _differentiate(linearisation, answers)
    if not settings.by_differences:  # estimating their error takes one more sweep, so the release waits for that
        linearisation.release()

    step_error = one_step_error(system, adjoint, states.as_solved, accuracy.rtol)
    unresolved = find_unresolved_states(linearisation, adjoint, states, accuracy.atol, step_error)
    is_finite &= states.corrected.isfinite().all((1, 2))
    if not is_finite.all():
        return Attempt(_not_finite(system, trajectory, qoi, is_finite), unresolved.states)
    error = solver_error(linearisation, adjoint, qoi, cost_dt, step_error=step_error, unresolved_error=unresolved.error)

    if not system.trial:
        epsilon = path.epsilon  # read now, since the user may change the model before a bound is asked for
        if settings.by_differences:
            of_differences = difference_error(linearisation, adjoint, epsilon, answers.functionals, maxima)
            if of_differences.interpolation_is_too_rough:
                return analyse_trajectory(system, trajectory, replace(settings, interpolate=False))
            error += of_differences.total
    linearisation.release()

    read_nodes = answers.functionals.nodes[:, : system.n_answers, 0]
    solution = Solution(
        linearisation=linearisation,
        tolerance=accuracy.rtol,
        path=path,
        x=states.corrected,
        correction=states.correction,
        end=states.end,
        qoi=qoi,
        qoi_error=error,
        missed=answers.missed,
        read_at=trajectory.end[:, None].minimum(mesh.t[read_nodes]),
        adjoint=adjoint,
        competitors=competitors,
        stops=(*accuracy.stops, *times_stepped_over(adjoint, mesh, step_error)),
        atol_factors=settings.atol_factors,
    )
    return Attempt(solution, unresolved.states)


def _maxima_of_peaks(system: OdeSystem, trajectory: Trajectory, sampling: PeakSampling) -> dict[str, LocalMaxima]:
    """Return the local maxima of each answer that is a peak, by its name."""
    return {
        column.name: find_local_maxima(system, trajectory, column.value, sampling)
        for column in system.form.columns
        if column.kind == "peak" and column.value is not None
    }


def _linearise(
    system: OdeSystem, trajectory: Trajectory, maxima: dict[str, LocalMaxima], settings: Settings
) -> tuple[Linearisation, PathValues]:
    """Return the linearisation on a mesh that suits the answers, and the model's values at its Radau points."""
    backend = settings.backend
    asked = torch.tensor(fixed_times(system.form), dtype=F64)
    read_times = torch.cat([asked, *(of_peak.node_times for of_peak in maxima.values())])
    mesh, path = build_mesh(system, trajectory, backend.mesh_rules, settings.accuracy, read_times, settings.panels)
    return backend.linearise(mesh, path, settings.interpolate)


def _differentiate(linearisation: Linearisation, answers: Answers) -> _Sensitivities:
    """Sweep the adjoints of the answers and their competing maxima together, and add ∫ λᵀρ dt to their values."""
    n_q = linearisation.system.n_answers
    adjoint = answers.functionals.adjoint(linearisation)
    values = answers.functionals.value + adjoint.residual_effects.sum(1)
    qoi = values[:, :n_q]
    competitors = CompetingMaxima(
        answer=torch.tensor(answers.competes_with, dtype=torch.long),
        deficit=qoi[:, answers.competes_with] - values[:, n_q:],
        weights_dt=adjoint.weights_dt[..., n_q:],
    )
    is_finite = values.isfinite().all(-1) & adjoint.weights_dt.sum((1, 2, 3, 4)).isfinite()
    return _Sensitivities(qoi, adjoint.columns(slice(n_q)), competitors, is_finite)


def _not_finite(system: OdeSystem, trajectory: Trajectory, qoi: Tensor, is_finite: Tensor) -> SolveFailed:
    """Return a failure that names the first member, and its first answer, that is not finite."""
    member = int((~is_finite).nonzero()[0])
    named_values = zip(system.form.columns, qoi[member], strict=False)  # plain QoIs have no names
    name = next((column.label for column, value in named_values if not value.isfinite()), "the QoI")
    sentences = [f"{name}{name_member(system, member)} or its sensitivity is not finite."]
    if trajectory.fired[member]:
        sentences.append(TOUCHING_ADVICE)
    sentences.append(system.form.refusal())
    return failure(system, trajectory, trajectory.end[member].item(), " ".join(sentences).strip())
