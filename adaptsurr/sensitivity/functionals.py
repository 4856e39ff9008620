"""Numbers that are read off a trajectory at single nodes, and their adjoints."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from adaptsurr.basics.tensors import F64
from adaptsurr.derivatives.function import Function
from adaptsurr.sensitivity.linearisation import Adjoint, Linearisation


class Functionals(NamedTuple):
    """r numbers for each member. The change of each is a sum of two terms in δx, and two in δ."""

    value: Tensor  # (n_s, r)
    nodes: Tensor  # (n_s, r, 2)
    by_state: Tensor  # (n_s, r, 2, n)
    points: Tensor  # among the 3 N Radau points: (n_s, r, 2)
    by_output: Tensor  # (n_s, r, 2, G)

    @classmethod
    def zeros(cls, linearisation: Linearisation, count: int) -> Functionals:
        value = torch.zeros(linearisation.system.n_s, count, dtype=F64)
        nodes = torch.zeros(*value.shape, 2, dtype=torch.long)
        by_state, by_output = (value.new_zeros(*nodes.shape, n) for n in (linearisation.n, linearisation.system.n_g))
        return cls(value, nodes, by_state, nodes.clone(), by_output)

    @classmethod
    def joined(cls, parts: Sequence[Functionals]) -> Functionals:
        return cls(*(torch.cat(field, 1) for field in zip(*parts, strict=True)))

    def columns(self, chosen: slice | list[int]) -> Functionals:
        return Functionals(*(field[:, chosen] for field in self))

    def scaled(self, factor: Tensor) -> Functionals:
        """By a factor (n_s, r). Zero also removes what is not finite."""
        value, by_state, by_output = (
            (field.movedim((0, 1), (-2, -1)) * factor).masked_fill(factor == 0, 0).movedim((-2, -1), (0, 1))
            for field in (self.value, self.by_state, self.by_output)
        )
        return Functionals(value, self.nodes, by_state, self.points, by_output)

    def adjoint(self, linearisation: Linearisation) -> Adjoint:
        n_s, r = self.value.shape
        members, columns = torch.arange(n_s)[:, None], torch.arange(r)
        load = torch.zeros(n_s, linearisation.intervals + 1, linearisation.n, r, dtype=F64)
        for j in range(2):
            load[members, self.nodes[..., j], :, columns] += self.by_state[:, :, j]
        adjoint = linearisation.adjoint(load)
        for j in range(2 if self.by_output.any() else 0):
            point = self.points[..., j]
            adjoint.weights_dt[members, point // 3, point % 3, :, columns] += self.by_output[:, :, j]
        return adjoint


def read(linearisation: Linearisation, function: Function, nodes: Tensor, t: Tensor) -> tuple[Functionals, Tensor]:
    """function(t, x, g) at the `nodes` (n_s, r), whose times t stay fixed. Also its rate of change there."""
    system, mesh, x = linearisation.system, linearisation.mesh, linearisation.trajectory.states(t)
    z = system.inputs(t, x)
    value, by_t, by_x, by_g, g = system.value_gradients(function, t, x, z)
    found = Functionals.zeros(linearisation, nodes.shape[1])._replace(value=value)
    found.nodes[..., 0], found.by_state[:, :, 0, : system.n_x], found.by_output[:, :, 0] = nodes, by_x, by_g
    # δ counts at the Radau point beside the node whose inputs are its own, which matters where they jump.
    beside = (3 * nodes[..., None] + torch.tensor([-1, 0])).clamp(0, 3 * linearisation.intervals - 1)
    times = mesh.times.flatten(1).gather(1, beside.flatten(1)).reshape(beside.shape)
    apart = (system.inputs(times, linearisation.trajectory.states(times)) - z[:, :, None]).norm(dim=-1)
    found.points[..., 0] = beside.gather(2, apart.argmin(-1, keepdim=True))[..., 0]
    return found, by_t + (by_x * system.dynamics(t, x, g)).sum(-1)


def move_with_events(linearisation: Linearisation, found: Functionals, rate: Tensor, event: int | None = None) -> None:
    """Where a node is just before or after a firing, its time moves with that. `event` picks among several."""
    t, n_x = linearisation.mesh.t[found.nodes[..., 0]], linearisation.system.n_x
    for crossing in linearisation.crossings:
        firing, since = crossing.firing, t[crossing.firing.member] - crossing.firing.time
        if (there := (since >= 0) & ((since <= 3 * firing.nudge) | firing.final)).any():
            timing = crossing.timing[firing.events.index(event) if event in firing.events else 0]
            found.nodes[firing.member, there, 1] = crossing.node
            found.by_state[firing.member, there, 1, :n_x] = rate[firing.member, there, None] * timing


def event_times(linearisation: Linearisation) -> tuple[Functionals, Tensor]:
    """Each member's firings in turn, and their places among the `crossings`, or −1 where a member has no more."""
    by_member = [
        [i for i, crossing in enumerate(linearisation.crossings) if crossing.firing.member == member]
        for member in range(linearisation.system.n_s)
    ]
    found = Functionals.zeros(linearisation, max(map(len, by_member)))
    places = torch.full(found.value.shape, -1)
    for member, own in enumerate(by_member):
        for column, i in enumerate(own):
            crossing, at = linearisation.crossings[i], (member, column)
            found.value[at], found.nodes[at][0], places[at] = crossing.firing.time, crossing.node, i
            found.by_state[at][0, : linearisation.system.n_x] = crossing.timing[0]
    return found, places
