"""A solved trajectory with its answers, their adjoints, and the solver's own error."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

from adaptsurr.ode.system import OdeSystem
from adaptsurr.ode.trajectory import Trajectory
from adaptsurr.sensitivity.dense.linearisation import DenseLinearisation
from adaptsurr.sensitivity.linearisation import Adjoint, Linearisation
from adaptsurr.sensitivity.mesh.mesh import Mesh
from adaptsurr.sensitivity.mesh.path_values import PathValues


class CompetingMaxima(NamedTuple):
    """r other times of the run, to which an error of g could move the answers that are peaks."""

    answer: Tensor  # the index of the peak with which each competes: (r,)
    deficit: Tensor  # how far each lies below that peak: (n_s, r)
    weights_dt: Tensor  # w dt of the value there: (n_s, N, 3, n_g, r)


@dataclass(frozen=True, kw_only=True)
class Solution:
    """What every bound is made from.

    Attributes:
        linearisation: Gives more tangents and adjoints along the trajectory.
        tolerance: The solver's relative tolerance.
        path: The model's values at the Radau points.
        x: The states at the nodes, corrected for the solver's error (n_s, N + 1, n_x).
        correction: What was added to them for that (n_s, N + 1, n_x).
        end: The time at which each member ends, corrected too (n_s,).
        qoi: The answers, corrected too (n_s, n_q).
        qoi_error: An estimate of the solver's error in them (n_s, n_q).
        missed: Whether an answer's event or time never came (n_s, n_q). It then counts as zero.
        read_at: The time at which each answer is read (n_s, n_q).
        adjoint: The answers' derivatives.
        competitors: The maxima that compete with the answers that are peaks.
        stops: Times at which a step of the next solve must end, since they lie in features that a solver can step over.
        atol_factors: The factors by which the states' absolute tolerances were lowered (n_s, n_x).
    """

    linearisation: Linearisation
    tolerance: float
    path: PathValues
    x: Tensor
    correction: Tensor
    end: Tensor
    qoi: Tensor
    qoi_error: Tensor
    missed: Tensor
    read_at: Tensor
    adjoint: Adjoint
    competitors: CompetingMaxima
    stops: tuple[float, ...]
    atol_factors: Tensor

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
        """The inputs of g at the Radau points (n_s, N, 3, n_z)."""
        return self.path.z

    @property
    def g(self) -> Tensor:
        """The model's outputs at the Radau points (n_s, N, 3, n_g)."""
        return self.path.g

    @property
    def epsilon(self) -> Tensor:
        """The model's bound on its error at the Radau points (n_s, N, 3, n_g)."""
        return self.path.epsilon

    @property
    def work(self) -> float:
        """What the solve or its analysis took, whichever is more, in calls of the right-hand side."""
        return max(self.trajectory.work, self.mesh.work)

    def dense_linearisation(self) -> DenseLinearisation:
        """Return a linearisation with transition matrices, for a bound that needs them however large the system is."""
        if isinstance(self.linearisation, DenseLinearisation):
            return self.linearisation
        return DenseLinearisation(self.system, self.trajectory, self.mesh, self.linearisation.switches)

    def fill_missed(self, values: Tensor, filling: float) -> Tensor:
        """Return the values (n_s, n_q), with `filling` for the answers that were missed."""
        return values.masked_fill(self.missed, filling)

    def event_times(self) -> list[dict[str, list[float]]]:
        """Return each member's times of firing by the event's name, in the user's time and corrected as x is."""
        form = self.system.form
        times: list[dict[str, list[float]]] = [{event.name: [] for event in form.events} for _ in self.end]
        for crossing in self.linearisation.crossings:
            firing = crossing.firing
            for event, timing in zip(firing.events, crossing.timing, strict=True):
                delay = (timing @ self.correction[firing.member, crossing.node]).item()
                times[firing.member][form.events[event].name].append(form.user_time(firing.time + delay))
        return times

    def node_weights(self) -> Tensor:
        """Return the sensitivity w at the nodes (n_s, N + 1, n_q, n_g). It is zero beyond a member's end."""
        is_running = self.mesh.t <= self.trajectory.end[:, None]
        return self.linearisation.node_weights(self.adjoint.states) * is_running[..., None, None]
