"""The linearisation of a large system: one sweep over sparse Jacobians, in time and memory in step with the states."""

from __future__ import annotations

from collections import defaultdict
from typing import NamedTuple

import torch
from torch import Tensor

from adaptsurr._tensors import F64
from adaptsurr.integration.entries import Entries
from adaptsurr.integration.linearisation import Adjoint, Linearisation
from adaptsurr.integration.mesh import Mesh
from adaptsurr.integration.sparse_steps import ExplicitSteps, ImplicitSteps
from adaptsurr.integration.switches import Switch
from adaptsurr.integration.system import System
from adaptsurr.integration.trajectory import Trajectory

_BLOCK_ENTRIES = 600_000  # of the Jacobians that are taken at once
_KEPT_ENTRIES = 100_000_000  # beyond these, each sweep takes the Jacobians again


class _Block(NamedTuple):
    """At the Radau points of K intervals, multiplied by their lengths."""

    a: Tensor  # (n_s, K, 3, nnz)
    b: Entries
    rho: Tensor  # (n_s, K, 3, n)
    steps: ExplicitSteps | ImplicitSteps


class Sweeps(Linearisation):
    def __init__(self, system: System, trajectory: Trajectory, mesh: Mesh, switches: list[Switch]) -> None:
        super().__init__(system, trajectory, mesh, switches)
        self._slices = self.slices(_BLOCK_ENTRIES // (3 * system.n_s * max(system.entries, 4 * self.n)))
        self._kept, self._room = dict[int, _Block](), _KEPT_ENTRIES
        self._resets = {(c.firing.member, c.node): c for c in self.crossings if not c.firing.final}
        self._switches = defaultdict(list)
        for switch in switches:
            self._switches[switch.member, switch.interval].append(switch)

    def forward(self, delta: Tensor | None) -> Tensor:
        n_s, n_x = self.system.n_s, self.system.n_x
        states = torch.zeros(n_s, self.intervals + 1, self.n, 1 if delta is None else delta.shape[-1], dtype=F64)
        y = states.numpy()
        for part in self._slices:
            block = self._block(part)
            sources = block.rho[..., None]
            if delta is not None:
                sources = block.b.times(delta[:, part].flatten(0, 2)).unflatten(0, block.rho.shape[:3])
            a, s = block.a.numpy(), sources.contiguous().numpy()
            for member in range(n_s):
                for i, k in enumerate(range(part.start, part.stop)):
                    reset = self._resets.get((member, k))
                    start = reset.forward(states[member, k]).numpy() if reset else y[member, k]
                    y[member, k + 1] = block.steps.forward(a[member, i], start, s[member, i])
                    for switch in self._switches.get((member, k), ()):
                        states[member, k + 1] += switch.by_state @ states[member, k + 1, :n_x]
                        if delta is not None:
                            states[member, k + 1] += switch.by_output @ delta[member, k, 2]
        return states

    def adjoint(self, load: Tensor) -> Adjoint:
        (n_s, _, _, r), n_x = load.shape, self.system.n_x
        states = load.clone()
        masses = torch.zeros(n_s, self.intervals, 3, self.system.n_g, r, dtype=F64)
        defects, y = torch.zeros(n_s, self.intervals, r, dtype=F64), states.numpy()
        for part in reversed(self._slices):
            block = self._block(part)
            by_source = torch.empty(*block.rho.shape, r, dtype=F64)
            a, sigma = block.a.numpy(), by_source.numpy()
            for member in range(n_s):
                for i, k in reversed(list(enumerate(range(part.start, part.stop)))):
                    after = y[member, k + 1].copy()
                    for switch in reversed(self._switches.get((member, k), ())):
                        masses[member, k, 2] += switch.by_output.T @ torch.from_numpy(after)
                        after[:n_x] += switch.by_state.T.numpy() @ after
                    before, sigma[member, i] = block.steps.backward(a[member, i], after)
                    reset = self._resets.get((member, k))
                    y[member, k] += reset.backward(torch.from_numpy(before)).numpy() if reset else before
            masses[:, part] += block.b.times(by_source.flatten(0, 2), transposed=True).unflatten(0, block.rho.shape[:3])
            defects[:, part] = (block.rho.flatten(2)[:, :, None] @ by_source.flatten(2, 3))[:, :, 0]
        return Adjoint(states, masses, defects)

    def node_weights(self, states: Tensor) -> Tensor:
        blocks, size = [], 3 * self._slices[0].stop
        for t, adjoint in zip(self.mesh.node_times.split(size, 1), states.split(size, 1), strict=True):
            _, _, b = self.system.sparse_jacobians(t, self.trajectory.states(t))
            blocks.append(b.times(adjoint.flatten(0, 1), transposed=True).unflatten(0, t.shape).mT)
        return torch.cat(blocks, 1)

    def _block(self, part: slice) -> _Block:
        if part.start in self._kept:
            return self._kept[part.start]
        system, t = self.system, self.mesh.times[:, part]
        h = self.mesh.lengths[:, part, None].expand_as(t).reshape(-1, 1)
        rates, a, b = system.sparse_jacobians(t, self.trajectory.states(t))
        rho = torch.nn.functional.pad(rates[:, : system.n_x] - self.trajectory.slopes(t).flatten(0, 2), (0, system.n_q))
        scaled = [(h * values).masked_fill_(h == 0, 0).unflatten(0, t.shape) for values in (a.values, b.values, rho)]
        self.require_finite(torch.stack([values.sum((2, 3)) for values in scaled]).isfinite().all(0), t)
        steps = (ImplicitSteps if system.form.stiff else ExplicitSteps)(a.with_values(a.values[:1].clone()))
        block = _Block(scaled[0], b.with_values(scaled[1].flatten(0, 2)), scaled[2], steps)
        self._room -= a.values.numel() + b.values.numel()
        if self._room > 0:
            self._kept[part.start] = block
        return block
