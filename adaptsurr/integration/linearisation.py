"""Tangents and adjoints, as recurrences over the transition matrices of a mesh."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from scipy.linalg.lapack import dtbtrs
from torch import Tensor

from adaptsurr._tensors import F64
from adaptsurr.integration.mesh import Mesh
from adaptsurr.integration.switches import Switch
from adaptsurr.integration.system import Jacobians, System
from adaptsurr.integration.trajectory import Trajectory, failure, name_member
from adaptsurr.integration.transitions import explicit_transitions, implicit_transitions

_BLOCK_ENTRIES = 500_000  # matrix entries worked on at once
_KEPT_ENTRIES = 20_000_000  # beyond this, each sweep computes the matrices again, a block at a time


class _Block(NamedTuple):
    phi: Tensor  # (n_s, K, n, n)
    gamma: Tensor  # the response to δ: (n_s, K, n, 3 n_g)
    defect: Tensor  # the response to the trajectory's residual: (n_s, K, n)
    band: np.ndarray  # y_{k+1} − Φ_k y_k as a banded triangular matrix


class Adjoint(NamedTuple):
    """The derivatives of r functionals of the tangent."""

    states: Tensor  # λ at the nodes: (n_s, N + 1, n, r)
    masses: Tensor  # with respect to δ at the Radau points, which is w dt: (n_s, N, 3, n_g, r)
    defects: Tensor  # what each interval's integration error does to them: (n_s, N, r)


class Linearisation:
    """δx' = A δx + B δ along a trajectory, for the n = n_x + n_q states of `Jacobians`.

    The adjoint is the exact transpose of the tangent. The trajectory's residual ρ = f − x̃' is one more input: the
    tangent that it drives is the solver's own error.
    """

    def __init__(self, system: System, trajectory: Trajectory, mesh: Mesh, switches: list[Switch]) -> None:
        self.system, self.trajectory, self.mesh, self.switches = system, trajectory, mesh, switches
        self.n = system.n_x + system.n_q
        self.intervals = mesh.lengths.shape[1]
        entries = system.n_s * self.n * (self.n + 3 * system.n_g + 1)
        size = max(1, min(_BLOCK_ENTRIES // entries, 4096 // system.n_s))
        self._slices = [slice(k, min(k + size, self.intervals)) for k in range(0, self.intervals, size)]
        self._kept: dict[int, _Block] | None = {} if entries * self.intervals <= _KEPT_ENTRIES else None

    def tangent(self, delta: Tensor) -> Tensor:
        """δx for r perturbations at the Radau points: (n_s, N, 3, n_g, r) -> (n_s, N + 1, n, r)."""
        return self._forward(delta.flatten(2, 3))

    def correction(self) -> Tensor:
        """What to add to the trajectory to remove the solver's error: (n_s, N + 1, n)."""
        return self._forward(None)[..., 0]

    def adjoint(self, load: Tensor) -> Adjoint:
        """Differentiate the r functionals Σ_k load_kᵀ δx_k, with load (n_s, N + 1, n, r)."""
        states, masses, defects = load.clone(), [], []
        for part in reversed(self._slices):
            block, nodes = self._block(part), slice(part.start, part.stop + 1)
            states[:, nodes] = _sweep(block.band, states[:, nodes], backward=True)
            after = states[:, part.start + 1 : part.stop + 1]
            masses.append(block.gamma.mT @ after)
            defects.append((block.defect[..., None] * after).sum(-2))
        return Adjoint(states, torch.cat(masses[::-1], 1).unflatten(2, (3, -1)), torch.cat(defects[::-1], 1))

    def transitions(self) -> Iterator[tuple[Tensor, Tensor]]:
        """Φ (n_s, n, n) and Γ (n_s, n, 3 n_g) of each interval in turn."""
        for part in self._slices:
            block = self._block(part)
            yield from zip(block.phi.unbind(1), block.gamma.unbind(1), strict=True)

    def node_jacobians(self, system: System | None = None) -> Iterator[tuple[slice, Jacobians]]:
        """A and B at the nodes, a block at a time. Another `system` gives its own along this trajectory."""
        times = self.mesh.node_times
        for part in self._slices:
            nodes = slice(part.start + (part.start > 0), part.stop + 1)
            t = times[:, nodes]
            yield nodes, (system or self.system).jacobians(t, self.trajectory.states(t), verify=system is not None)

    def _forward(self, delta: Tensor | None) -> Tensor:
        r = 1 if delta is None else delta.shape[-1]
        states = torch.zeros(self.system.n_s, self.intervals + 1, self.n, r, dtype=F64)
        for part in self._slices:
            block, nodes = self._block(part), slice(part.start, part.stop + 1)
            source = block.defect[..., None] if delta is None else block.gamma @ delta[:, part]
            states[:, part.start + 1 : part.stop + 1] = source
            states[:, nodes] = _sweep(block.band, states[:, nodes], backward=False)
        return states

    def _block(self, part: slice) -> _Block:
        if self._kept is None:
            return self._compute(part)
        if part.start not in self._kept:
            self._kept[part.start] = self._compute(part)
        return self._kept[part.start]

    def _compute(self, part: slice) -> _Block:
        system, t, h = self.system, self.mesh.times[:, part], self.mesh.lengths[:, part, None, None]
        rates, a, b = system.jacobians(t, self.trajectory.states(t))
        rho = torch.nn.functional.pad(rates[..., : system.n_x] - self.trajectory.slopes(t), (0, system.n_q))
        integrate = implicit_transitions if system.form.stiff else explicit_transitions
        matrices = integrate(h[..., None] * a, h[..., None] * b, h * rho)
        matrices[h[..., 0, 0] == 0] = torch.eye(*matrices.shape[-2:], dtype=F64)
        for switch in (switch for switch in self.switches if part.start <= switch.interval < part.stop):
            matrix = matrices[switch.member, switch.interval - part.start]
            arriving = matrix[: system.n_x].clone()
            arriving[:, self.n + switch.point * system.n_g : -1] = 0  # δ after the switch cannot move it
            matrix += switch.by_state @ arriving
            matrix[:, -1 - system.n_g : -1] += switch.by_output
        if not matrices.isfinite().all():
            interval, member = (~matrices.isfinite()).any((2, 3)).T.nonzero()[0].tolist()
            cause = (
                f"a derivative{name_member(system, member)} is not finite. Look for a root or power of zero, or a "
                "division by zero, in dynamics, inputs, the QoI or the model."
            )
            raise failure(system, self.trajectory, t[member, interval, 0].item(), cause)
        phi = matrices[..., : self.n]
        return _Block(phi, matrices[..., self.n : -1], matrices[..., -1], _band(phi))


def _band(phi: Tensor) -> np.ndarray:
    """LAPACK's band storage of the block bidiagonal matrix with unit diagonal and −Φ_k below it."""
    n_s, intervals, n, _ = phi.shape
    band = torch.zeros(n_s, intervals + 1, n, 2 * n, dtype=F64)
    row, column = torch.arange(n)[:, None], torch.arange(n)
    band[:, :-1, column, n + row - column] = -phi
    return band.reshape(-1, 2 * n).numpy().T


def _sweep(band: np.ndarray, sources: Tensor, *, backward: bool) -> Tensor:
    """y_{k+1} = Φ_k y_k + s_{k+1}, or λ_k = Φ_kᵀ λ_{k+1} + s_k, as one triangular solve and not a Python loop."""
    columns = sources.reshape(-1, sources.shape[-1]).numpy()
    solution, _ = dtbtrs(band, columns, uplo="L", trans="T" if backward else "N", diag="U")
    return torch.from_numpy(solution).reshape(sources.shape)
