"""The linearisation of a small system, as recurrences over the transition matrices of a mesh."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from adaptsurr.basics import recurrences
from adaptsurr.basics.tensors import F64, evenly_spaced
from adaptsurr.ode.system import Jacobians, OdeSystem
from adaptsurr.ode.trajectory import Trajectory
from adaptsurr.sensitivity.dense.interpolation import interpolated
from adaptsurr.sensitivity.jumps.switches import Switch
from adaptsurr.sensitivity.linearisation import Adjoint, Linearisation
from adaptsurr.sensitivity.mesh.mesh import Mesh
from adaptsurr.sensitivity.mesh.path_values import slopes_within_steps, states_within_steps
from adaptsurr.sensitivity.transitions import explicit_transitions, implicit_transitions

_BLOCK_ENTRIES = 500_000  # matrix entries worked on at once
_KEPT_ENTRIES = 20_000_000  # beyond this, each sweep computes the matrices again, a block at a time
_ANCHORS = 8  # points from all along a block that join each batch, since differences take their steps from its ranges


class _Block(NamedTuple):
    phi: Tensor  # (n_s, K, n, n)
    gamma: Tensor  # the response to δ: (n_s, K, n, 3 n_g)
    defect: Tensor  # the response to the trajectory's residual: (n_s, K, n)
    band: np.ndarray  # y_{k+1} − Φ_k y_k as a banded triangular matrix
    middle: Tensor | None  # [A B] at each middle Radau point, if they are interpolated: (n_s, K, n, n + n_g)


class DenseLinearisation(Linearisation):
    def __init__(
        self, system: OdeSystem, trajectory: Trajectory, mesh: Mesh, switches: list[Switch], interpolates: bool = False
    ) -> None:
        super().__init__(system, trajectory, mesh, switches)
        self.interpolates = interpolates
        entries = system.n_s * self.n * (self.n + 3 * system.n_g + 1)
        self._slices = self.slices(min(_BLOCK_ENTRIES // entries, 4096 // system.n_s))
        self._kept: dict[int, _Block] | None = {} if entries * self.intervals <= _KEPT_ENTRIES else None

    def adjoint(self, load: Tensor) -> Adjoint:
        states, weights_dt, defects = load.clone(), [], []
        for part in reversed(self._slices):
            block, nodes = self._block(part), slice(part.start, part.stop + 1)
            states[:, nodes] = recurrences.sweep(block.band, states[:, nodes], backward=True)
            after = states[:, part.start + 1 : part.stop + 1]
            weights_dt.append(block.gamma.mT @ after)
            defects.append((block.defect[..., None] * after).sum(-2))
        return Adjoint(states, torch.cat(weights_dt[::-1], 1).unflatten(2, (3, -1)), torch.cat(defects[::-1], 1))

    def transitions(self) -> Iterator[tuple[Tensor, Tensor]]:
        """Φ (n_s, n, n) and Γ (n_s, n, 3 n_g) of each interval in turn."""
        for part in self._slices:
            block = self._block(part)
            yield from zip(block.phi.unbind(1), block.gamma.unbind(1), strict=True)

    def node_jacobians(self, system: OdeSystem | None = None) -> Iterator[tuple[slice, Jacobians]]:
        """A and B at the nodes, a block at a time. Another `system` gives its own along this trajectory."""
        times = self.mesh.node_times
        for part in self._slices:
            nodes = slice(part.start + (part.start > 0), part.stop + 1)
            t = times[:, nodes]
            yield nodes, (system or self.system).jacobians(t, self.trajectory.states(t), verify=system is not None)

    def interpolated_jacobians(self, intervals: Tensor) -> Tensor:
        """[A B] as used at the middle Radau points of some intervals, in rising order: (n_s, m, n, n + n_g)."""
        found = []
        for part in self._slices:
            if len(own := intervals[(intervals >= part.start) & (intervals < part.stop)]):
                middle = self._block(part).middle
                assert middle is not None
                found.append(middle[:, own - part.start])
        return torch.cat(found, 1)

    def node_weights(self, states: Tensor) -> Tensor:
        return torch.cat([states[:, nodes].mT @ j.b for nodes, j in self.node_jacobians()], 1)

    def forward(self, delta: Tensor | None) -> Tensor:
        r = 1 if delta is None else delta.shape[-1]
        states = torch.zeros(self.system.n_s, self.intervals + 1, self.n, r, dtype=F64)
        for part in self._slices:
            block, nodes = self._block(part), slice(part.start, part.stop + 1)
            source = block.defect[..., None] if delta is None else block.gamma @ delta[:, part].flatten(2, 3)
            states[:, part.start + 1 : part.stop + 1] = source
            states[:, nodes] = recurrences.sweep(block.band, states[:, nodes], backward=False)
        return states

    def _block(self, part: slice) -> _Block:
        if self._kept is None:
            return self._compute(part)
        if part.start not in self._kept:
            self._kept[part.start] = self._compute(part)
        return self._kept[part.start]

    def _compute(self, part: slice) -> _Block:
        system, t, h = self.system, self.mesh.times[:, part], self.mesh.lengths[:, part, None, None]
        x = states_within_steps(self.trajectory, t)
        rates, a, b = _interpolated_jacobians(system, t, x) if self.interpolates else system.jacobians(t, x)
        slopes = slopes_within_steps(self.trajectory, t)
        rho = torch.nn.functional.pad(rates[..., : system.n_x] - slopes, (0, system.n_q))
        integrate = implicit_transitions if system.form.stiff else explicit_transitions
        matrices = integrate(h[..., None] * a, h[..., None] * b, h * rho)
        matrices[h[..., 0, 0] == 0] = torch.eye(*matrices.shape[-2:], dtype=F64)
        for switch in (switch for switch in self.switches if part.start <= switch.interval < part.stop):
            matrix = matrices[switch.member, switch.interval - part.start]
            arriving = matrix[: system.n_x].clone()
            arriving[:, self.n + switch.point * system.n_g : -1] = 0  # δ after the switch cannot move it
            matrix += switch.by_state @ arriving
            matrix[:, -1 - system.n_g : -1] += switch.by_output
        for crossing in (c for c in self.crossings if part.start <= c.node < part.stop and not c.firing.final):
            phi = matrices[crossing.firing.member, crossing.node - part.start, :, : self.n]
            phi[:] = crossing.backward(phi.T).T
        self.require_finite(matrices.isfinite().all((2, 3)), t)
        phi = matrices[..., : self.n]
        middle = torch.cat([a[:, :, 1], b[:, :, 1]], -1) if self.interpolates else None
        return _Block(phi, matrices[..., self.n : -1], matrices[..., -1], recurrences.band(phi), middle)


def _interpolated_jacobians(system: OdeSystem, t: Tensor, x: Tensor) -> Jacobians:
    """`OdeSystem.jacobians` at the Radau points t (n_s, K, 3), with fewer calls. The rates are exact at every point."""
    times, states = t.flatten(1), x.flatten(1, 2)
    anchors = evenly_spaced(times.shape[1], _ANCHORS)

    def taken_at(points: Tensor) -> Tensor:
        batch, place = torch.cat([points, anchors]).unique(return_inverse=True)
        _, a, b = system.jacobians(times[:, batch], states[:, batch])
        return torch.cat([a, b], -1).flatten(2)[:, place[: len(points)]]

    n = system.n_x + system.n_q
    both = interpolated(taken_at, times).reshape(*t.shape, n, -1)
    return Jacobians(system.rates(t, x), both[..., :n], both[..., n:])
