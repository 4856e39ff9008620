"""One round's bound, for either goal, with the ODE solved only as accurately as that bound needs."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from adaptsurr.analysis.margins import margins
from adaptsurr.analysis.metric import q_norm, weights_on_mesh
from adaptsurr.analysis.qoi_bound import binding_masses, qoi_bounds
from adaptsurr.analysis.replay import Replay, replay_qoi, replay_trajectory
from adaptsurr.analysis.trajectory_bound import worst_trajectory
from adaptsurr.form import Form
from adaptsurr.integration.pulses import flanks
from adaptsurr.integration.solution import TIGHTEST, Solution, integrate
from adaptsurr.integration.system import System
from adaptsurr.integration.time_jumps import with_time_jumps
from adaptsurr.integration.trajectory import SolveFailed
from adaptsurr.refinement.calibration import CalibratedModel
from adaptsurr.refinement.options import Options

LOOSEST = 1e-3
LEAST_WORK = 4000  # calls of the right-hand side that any solve may make
_REPLAY_WORK = 10  # times that of the solve itself
_PIECE_WORK = 60  # and for each time at which a step must end
_PANELS = 128


@dataclass(frozen=True)
class Assessment:
    """Arrays of shape (n_s, m) have a column for each QoI, or one for the trajectory's norm."""

    solution: Solution
    models: Sequence[CalibratedModel]
    options: Options
    value: Tensor
    model_bound: Tensor
    solver_error: Tensor
    sensitivity: Tensor  # |w| dt at the Radau points: (n_s, N, 3, G, m)
    worst_signs: Tensor | None  # of the trajectory's worst case
    spent: Tensor | float = 0.0  # of the tolerance, on missing a constraint
    drift: Tensor | float = 0.0  # by which a new optimum may move an answer

    @property
    def bound(self) -> Tensor:
        return self.model_bound + self.solver_error

    @property
    def tolerance(self) -> Tensor:
        return self.options.atol + self.options.rtol * self.value.abs() - self.spent

    @cached_property
    def spread(self) -> Tensor:
        """How much g is seen to vary, along the trajectory."""
        return self.each(lambda k, _, g: self.models[k].spread_at(g))

    @cached_property
    def _size(self) -> Tensor:
        return self.each(lambda k, _, g: self.models[k].size_at(g))

    def each(self, rule: Callable[[int, Tensor, Tensor], Tensor]) -> Tensor:
        """rule(k, z (m, n_z), ĝ (m, n_g)) for each term k, as one array (n_s, N, 3, G)."""
        joint = self.solution.system.joint
        outputs = joint.split_outputs(self.solution.g)
        return joint.each(lambda k, z: rule(k, z, outputs[k].reshape(len(z), -1)), self.solution.z)

    def of_term(self, k: int) -> Tensor:
        """Which of the G outputs are term k's."""
        return torch.repeat_interleave(torch.tensor(self.solution.system.joint.g_sizes)) == k

    def integral(self, epsilon: Tensor) -> Tensor:
        """∫ |w|ᵀε dt for another ε, which broadcasts to (n_s, N, 3, G)."""
        return (self.sensitivity * epsilon[..., None]).sum((1, 2, 3))

    def total(self, where: Tensor | bool = True) -> Tensor:
        """The bound if g were off by its whole size, at the Radau points and outputs that are `where`."""
        return self.integral(where * self._size)

    def urgency(self) -> Tensor:
        """The sensitivities as one (n_s, N, 3, G), led by the member and QoI furthest from its tolerance."""
        excess = self.model_bound / torch.maximum(self.tolerance, 1e-12 * self.model_bound).clamp(min=1e-300)
        weight = (excess / excess.max()) ** 2 / self.model_bound
        return (self.sensitivity * weight.nan_to_num(0, 0)[:, None, None, None]).sum(-1)

    def replay(self, share: Tensor | float = 1.0) -> Replay:
        """The nonlinear change under the worst case, or under a share of it at each Radau point and output."""
        work = max(LEAST_WORK, _REPLAY_WORK * self.solution.work)
        if self.worst_signs is None:
            return replay_qoi(self.solution, math.inf, work, 1.25 * self.bound, share)
        matrices = weights_on_mesh(self.options.Q, self.solution)
        return replay_trajectory(self.solution, self.worst_signs[:, :, None] * share, matrices, work)

    def public(self, values: Tensor) -> Any:
        form = self.solution.system.form
        return form.public(values, qoi_axis=1) if self.options.goal == "qoi" else form.public(values[:, 0])

    @property
    def is_guesswork(self) -> bool:
        """Whether ε is larger than g itself where it matters. No more accurate solve would then tell more."""
        return bool(((self.model_bound > self.total()) & (self.model_bound > self.tolerance)).all())

    def solver_excess(self) -> float:
        """The solver's error over its allowance: a small share of the bound and, once that is met, of x."""
        allowed = torch.maximum(0.1 * self.model_bound, 0.02 * self.tolerance)
        excess = (self.solver_error / allowed).nan_to_num(0).max().item()
        if (self.model_bound <= self.tolerance).all():
            drift = self.solution.correction.abs().amax(1) / self.solution.x.abs().amax(1)
            excess = max(excess, drift.nan_to_num(0).max().item() / 1e-2, self._excess_in_margins)
        return excess

    @cached_property
    def _excess_in_margins(self) -> float:
        """The solver's error must not decide whether an event fires."""
        if not self.solution.system.form.events:
            return 0.0
        found = margins(self.solution)
        return (found.solver_error / (0.1 * found.distance.maximum(found.reach))).nan_to_num(0, 0).max().item()

    def next_ode_tolerance(self) -> float:
        """One that should leave the solver at a third of its allowance, in half decades so that units do not matter."""
        if self.is_guesswork:
            return LOOSEST
        wanted = self.solution.tolerance / min(max(3 * self.solver_excess(), 0.1), 1e4)
        return min(max(10 ** (math.floor(2 * math.log10(wanted) + 0.5) / 2), TIGHTEST), LOOSEST)


def assess(
    form: Form, models: Sequence[CalibratedModel], options: Options, ode_tolerance: float, work: float
) -> Assessment:
    system = with_time_jumps(System(form, models))
    pieces = len(system.form.breakpoints) + len(flanks(system))
    work = max(work, _PIECE_WORK * (pieces + (form.t_span[1] - form.t_span[0]) / form.max_step))
    options.check_lengths(system.n_answers)
    assessment = _assess(integrate(system, ode_tolerance, panels=_PANELS, work=work), models, options)
    while assessment.solver_excess() > 1 and assessment.solution.tolerance > TIGHTEST and not assessment.is_guesswork:
        previous, like, tolerance = assessment, assessment.solution, assessment.next_ode_tolerance()
        # Both solvers are of order five. Far more work than that explains is spent on the model's roughness.
        allowed = max(work, 4 * like.work * (like.tolerance / tolerance) ** 0.2)
        try:
            assessment = _assess(integrate(system, tolerance, panels=_PANELS, like=like, work=allowed), models, options)
        except SolveFailed as error:
            if not error.out_of_work:
                raise
            break
        if assessment.solver_excess() > 0.7 * previous.solver_excess():
            break  # roundoff or chaos, which no tolerance mends
    return assessment


def _assess(solution: Solution, models: Sequence[CalibratedModel], options: Options) -> Assessment:
    if options.goal == "qoi":
        bounds, sensitivity = qoi_bounds(solution, math.inf), binding_masses(solution, math.inf).abs()
        return Assessment(solution, models, options, solution.qoi, bounds, solution.qoi_error, sensitivity, None)
    matrices = weights_on_mesh(options.Q, solution)
    size, drift = (q_norm(x, matrices, solution.mesh.node_weights)[:, None] for x in (solution.x, solution.correction))
    worst = worst_trajectory(solution, matrices, math.inf, precision=1e-4)
    error, sensitivity = drift + solution.tolerance * size, worst.sensitivity[..., None]
    return Assessment(solution, models, options, size, worst.upper[:, None], error, sensitivity, worst.s)
