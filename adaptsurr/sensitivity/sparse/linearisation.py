"""The linearisation of a large system: one sweep over sparse Jacobians, in time and memory in step with the states."""

from __future__ import annotations

from collections import defaultdict
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from adaptsurr.basics.tensors import F64
from adaptsurr.derivatives.sparse_batch import Packed, SparseBatch
from adaptsurr.ode.system import OdeSystem, SparseJacobians
from adaptsurr.ode.trajectory import Trajectory
from adaptsurr.sensitivity.jumps.switches import find_switches
from adaptsurr.sensitivity.linearisation import Adjoint, Linearisation
from adaptsurr.sensitivity.mesh.mesh import Mesh
from adaptsurr.sensitivity.mesh.path_values import PathValues, slopes_within_steps, states_within_steps
from adaptsurr.sensitivity.sparse.steps import ExplicitSteps, ImplicitSteps

_BLOCK_ENTRIES = 600_000  # of the Jacobians that are taken at once
_REPLAY_BLOCK_ENTRIES = 300_000  # a little slower, but a replay shares the memory with two other solutions
_KEPT_ENTRIES = 100_000_000  # beyond these, each sweep takes the Jacobians again
_SMALL_ENTRIES = 2_000_000  # so few are kept for as long as the solution is


class _Block(NamedTuple):
    """At the Radau points of K intervals."""

    a: Packed
    b: Packed
    lengths: Tensor  # of each point's interval, by which A and B are yet to be multiplied: (n_s · K · 3, 1)
    rho: Tensor  # already multiplied: (n_s, K, 3, n)
    steps: ExplicitSteps | ImplicitSteps

    def scaled_a(self) -> np.ndarray:
        """(n_s, K, 3, nnz)."""
        return self.a.scaled(self.lengths).values.unflatten(0, self.rho.shape[:3]).numpy()

    def times_b(self, vectors: Tensor, *, transposed: bool = False) -> Tensor:
        """(n_s, K, 3, n_g, r) -> (n_s, K, 3, n, r), or the other way."""
        product = self.b.scaled(self.lengths).times(vectors.flatten(0, 2), transposed=transposed)
        return product.unflatten(0, self.rho.shape[:3])


class SparseLinearisation(Linearisation):
    """It finds the switches itself, since taking the Jacobians gives it the rates at no further cost."""

    def __init__(self, system: OdeSystem, trajectory: Trajectory, mesh: Mesh) -> None:
        super().__init__(system, trajectory, mesh, [])
        at_once = _REPLAY_BLOCK_ENTRIES if system.offset else _BLOCK_ENTRIES
        self._slices = self.slices(at_once // (3 * system.n_s * max(system.entries, 4 * self.n)))
        self._kept, self._room = dict[int, _Block](), _KEPT_ENTRIES
        self._resets = {(c.firing.member, c.node): c for c in self.crossings if not c.firing.final}
        self._steps: tuple[SparseBatch, ExplicitSteps | ImplicitSteps] | None = None
        self.samples = self._first_pass()
        self.switches = list(find_switches(mesh, self.samples))
        self._switches = defaultdict(list)
        for switch in self.switches:
            self._switches[switch.member, switch.interval].append(switch)

    def release(self) -> None:
        if self.system.trial or _KEPT_ENTRIES - self._room > _SMALL_ENTRIES:
            self._kept, self._room = {}, _KEPT_ENTRIES

    def forward(self, delta: Tensor | None) -> Tensor:
        n_s, n_x = self.system.n_s, self.system.n_x
        states = torch.zeros(n_s, self.intervals + 1, self.n, 1 if delta is None else delta.shape[-1], dtype=F64)
        y = states.numpy()
        for part in self._slices:
            block = self._block(part)
            sources = block.rho[..., None] if delta is None else block.times_b(delta[:, part])
            a, s = block.scaled_a(), sources.contiguous().numpy()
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
        weights_dt = torch.zeros(n_s, self.intervals, 3, self.system.n_g, r, dtype=F64)
        defects, y = torch.zeros(n_s, self.intervals, r, dtype=F64), states.numpy()
        for part in reversed(self._slices):
            block = self._block(part)
            by_source = torch.empty(*block.rho.shape, r, dtype=F64)
            a, sigma = block.scaled_a(), by_source.numpy()
            for member in range(n_s):
                for i, k in reversed(list(enumerate(range(part.start, part.stop)))):
                    after = y[member, k + 1].copy()
                    for switch in reversed(self._switches.get((member, k), ())):
                        weights_dt[member, k, 2] += switch.by_output.T @ torch.from_numpy(after)
                        after[:n_x] += switch.by_state.T.numpy() @ after
                    before, sigma[member, i] = block.steps.backward(a[member, i], after)
                    reset = self._resets.get((member, k))
                    y[member, k] += reset.backward(torch.from_numpy(before)).numpy() if reset else before
            weights_dt[:, part] += block.times_b(by_source, transposed=True)
            defects[:, part] = (block.rho.flatten(2)[:, :, None] @ by_source.flatten(2, 3))[:, :, 0]
        return Adjoint(states, weights_dt, defects)

    def node_weights(self, states: Tensor) -> Tensor:
        blocks, size = [], 3 * self._slices[0].stop
        for t, adjoint in zip(self.mesh.node_times.split(size, 1), states.split(size, 1), strict=True):
            _, _, b = self.system.sparse_jacobians(t, self.trajectory.states(t))
            blocks.append(b.times(adjoint.flatten(0, 1), transposed=True).unflatten(0, t.shape).mT)
        return torch.cat(blocks, 1)

    def _first_pass(self) -> PathValues:
        """Make every block, and collect the values that are found with its Jacobians."""
        times = self.mesh.times
        names = ("rates",) if self.system.trial else ("rates", "z", "g")  # a trial's z and g are seldom read
        known: dict[str, Tensor] = {}
        for part in self._slices:
            jacobians = self._jacobians(part)
            self._new_block(part, jacobians)
            for name in names:
                values = getattr(jacobians, name).unflatten(0, times[:, part].shape)
                if name not in known:
                    known[name] = values.new_empty(*times.shape, values.shape[-1])
                known[name][:, part] = values
        return PathValues(self.system, self.trajectory, times, **known)

    def _block(self, part: slice) -> _Block:
        return self._kept.get(part.start) or self._new_block(part, self._jacobians(part))

    def _jacobians(self, part: slice) -> SparseJacobians:
        t = self.mesh.times[:, part]
        return self.system.linearised(t, states_within_steps(self.trajectory, t))

    def _new_block(self, part: slice, jacobians: SparseJacobians) -> _Block:
        system, t, a, b = self.system, self.mesh.times[:, part], jacobians.a, jacobians.b
        h = self.mesh.lengths[:, part, None].expand_as(t).reshape(-1, 1)
        rho = torch.zeros_like(jacobians.rates)
        slopes = slopes_within_steps(self.trajectory, t).flatten(0, 2)
        torch.sub(jacobians.rates[:, : system.n_x], slopes, out=rho[:, : system.n_x])
        sums = torch.stack([values.sum(1) for values in (a.values, b.values, rho)])
        finite = sums.isfinite().all(0) | (h[:, 0] == 0)  # beyond a member's end, nothing counts
        self.require_finite(finite.unflatten(0, t.shape).all(-1), t)
        rho = rho.mul_(h).index_fill_(0, (h[:, 0] == 0).nonzero()[:, 0], 0).unflatten(0, t.shape)
        block = _Block(Packed.of(a), Packed.of(b), h, rho, self._steps_for(a))
        if self._room > (size := block.a.values.numel() + block.b.values.numel() + rho.numel()):
            self._kept[part.start] = block
            self._room -= size
        return block

    def _steps_for(self, a: SparseBatch) -> ExplicitSteps | ImplicitSteps:
        """The blocks share one stepper for as long as the pattern of A stays the same."""
        if self._steps is None or not self._steps[0].same_places(a):
            pattern = a.with_values(a.values[:1].clone())
            self._steps = pattern, (ImplicitSteps if self.system.form.stiff else ExplicitSteps)(pattern)
        return self._steps[1]
