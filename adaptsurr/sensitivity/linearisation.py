"""Tangents and adjoints along a trajectory. `matrices` has them for small systems, and `sweeps` for large ones."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import NamedTuple

from torch import Tensor

from adaptsurr.ode.system import OdeSystem
from adaptsurr.ode.trajectory import Trajectory, failure, name_member
from adaptsurr.sensitivity.jumps.crossings import find_crossings
from adaptsurr.sensitivity.jumps.switches import Switch
from adaptsurr.sensitivity.mesh.mesh import Mesh


class Adjoint(NamedTuple):
    """The derivatives of r functionals of the tangent."""

    states: Tensor  # λ at the nodes: (n_s, N + 1, n, r)
    weights_dt: Tensor  # with respect to δ at the Radau points, which is w dt: (n_s, N, 3, n_g, r)
    defects: Tensor  # what each interval's integration error does to them: (n_s, N, r)


class Linearisation(ABC):
    """δx' = A δx + B δ along a trajectory, for the n = n_x + n_q states of `Jacobians`.

    The adjoint is the exact transpose of the tangent. The trajectory's residual ρ = f − x̃' is one more input: the
    tangent that it drives is the solver's own error. A reset acts at the start of the interval after it.
    """

    interpolates = False  # whether A and B are taken at only some of the Radau points

    def __init__(self, system: OdeSystem, trajectory: Trajectory, mesh: Mesh, switches: list[Switch]) -> None:
        self.system, self.trajectory, self.mesh, self.switches = system, trajectory, mesh, switches
        self.crossings = find_crossings(system, trajectory, mesh)
        self.n = system.n_x + system.n_q
        self.intervals = mesh.lengths.shape[1]

    def release(self) -> None:  # noqa: B027
        """Free what takes much memory and can be computed again, since most solutions are never swept again."""

    def tangent(self, delta: Tensor) -> Tensor:
        """δx for r perturbations at the Radau points: (n_s, N, 3, n_g, r) -> (n_s, N + 1, n, r)."""
        return self.forward(delta)

    def correction(self) -> Tensor:
        """What to add to the trajectory to remove the solver's error: (n_s, N + 1, n)."""
        return self.forward(None)[..., 0]

    @abstractmethod
    def forward(self, delta: Tensor | None) -> Tensor:
        """The tangent that `delta` drives, or without it the residual."""

    @abstractmethod
    def adjoint(self, load: Tensor) -> Adjoint:
        """Differentiate the r functionals Σ_k load_kᵀ δx_k, with load (n_s, N + 1, n, r)."""

    @abstractmethod
    def node_weights(self, states: Tensor) -> Tensor:
        """w = Bᵀλ at the nodes: (n_s, N + 1, n, r) -> (n_s, N + 1, r, n_g)."""

    def slices(self, size: int) -> list[slice]:
        size = max(size, 1)
        return [slice(k, min(k + size, self.intervals)) for k in range(0, self.intervals, size)]

    def require_finite(self, finite: Tensor, t: Tensor) -> None:
        """`finite` (n_s, K) is for the intervals whose Radau points are t (n_s, K, 3)."""
        if not finite.all():
            interval, member = (~finite).T.nonzero()[0].tolist()
            cause = (
                f"a derivative{name_member(self.system, member)} is not finite. Look for a root or power of zero, or "
                f"a division by zero, in dynamics, inputs, the QoI or the model. {self.system.form.refusal()}"
            ).strip()
            raise failure(self.system, self.trajectory, t[member, interval, 0].item(), cause)
