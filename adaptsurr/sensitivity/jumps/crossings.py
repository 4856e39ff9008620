"""What an event does to a perturbation: it moves the event's time, and passes through the reset.

With δτ = −e_x δx / (e_t + e_x f⁻), the saltation is δx⁺ = R_x δx + (R_t + R_x f⁻ − f⁺) δτ.
"""

from __future__ import annotations

from dataclasses import dataclass

import torch
from scipy.sparse import csr_array, eye_array
from torch import Tensor

from adaptsurr.basics.tensors import F64
from adaptsurr.ode.events.detector import Firing
from adaptsurr.ode.system import OdeSystem
from adaptsurr.ode.trajectory import Trajectory, failure, name_member
from adaptsurr.sensitivity.mesh.mesh import Mesh

TOUCHING = "The event must cross zero, not only touch it: for a tank that drains, stop at a small level."


@dataclass(frozen=True)
class Crossing:
    """A firing of m events, linearised. The mesh's `node` has the state before it."""

    firing: Firing
    node: int
    rates: Tensor  # (f⁻, l⁻): (n,)
    timing: Tensor  # ∂τ/∂x of each event: (m, n_x)
    by_state: csr_array  # R_x: (n_x, n_x)
    kicks: Tensor  # what a delay of each event adds: (n, m)

    def forward(self, y: Tensor) -> Tensor:
        """The saltation matrix times y (n, r)."""
        n_x = self.timing.shape[1]
        return torch.cat([torch.from_numpy(self.by_state @ y[:n_x].numpy()), y[n_x:]]) + self.kicks @ (
            self.timing @ y[:n_x]
        )

    def backward(self, y: Tensor) -> Tensor:
        """Its transpose times y (n, r)."""
        n_x = self.timing.shape[1]
        return torch.cat(
            [torch.from_numpy(self.by_state.T @ y[:n_x].numpy()) + self.timing.T @ (self.kicks.T @ y), y[n_x:]]
        )


def find_crossings(system: OdeSystem, trajectory: Trajectory, mesh: Mesh) -> list[Crossing]:
    if not trajectory.firings:
        return []
    # The rates are taken a little to either side, since they may jump at the event itself.
    places, counts = [], [0] * system.n_s
    sides = trajectory.end[:, None, None].repeat(1, max(_per_member(trajectory)), 2)
    for firing in trajectory.firings:
        places.append(place := (firing.member, counts[firing.member]))
        sides[place] = firing.time + firing.nudge * sides.new_tensor([-1, 1])
        counts[firing.member] += 1
    sides = torch.minimum(sides.clamp(min=mesh.t[0]), trajectory.end[:, None, None])
    x = trajectory.states(sides)
    rates = system.rates(sides, x)
    e_t, e_x = system.event_gradients(sides[..., 0], x[..., 0, :], verify=not system.trial)
    timings = -e_x / (e_t[..., None] + e_x @ rates[..., 0, : system.n_x, None])

    crossings = []
    for firing, place in zip(trajectory.firings, places, strict=True):
        timing = timings[place][list(firing.events)]
        if not timing.isfinite().all():
            name = system.form.events[firing.events[0]].name + name_member(system, firing.member)
            raise failure(system, trajectory, firing.time, f"the time of {name} has no derivative. {TOUCHING}")
        node = int(torch.searchsorted(mesh.t, firing.time, right=True)) - 1
        crossings.append(Crossing(firing, node, rates[place][0], timing, *_resets(system, firing, *rates[place])))
    return crossings


def _per_member(trajectory: Trajectory) -> list[int]:
    return torch.bincount(torch.tensor([firing.member for firing in trajectory.firings])).tolist()


def _resets(system: OdeSystem, firing: Firing, incoming: Tensor, outgoing: Tensor) -> tuple[csr_array, Tensor]:
    """Events that fire together reset in their order, each with its own delay."""
    n_x, time = system.n_x, torch.tensor([firing.time], dtype=F64)
    by_state, kicks = eye_array(n_x, format="csr"), incoming.new_zeros(len(incoming), len(firing.events))
    for i, event in enumerate(() if firing.final else firing.events):
        kicks[:, i] = incoming
        if (reset := system.form.events[event].reset) is not None:
            differentiate = reset.verify if not system.trial else reset.jacobian
            _, (r_t, r_x) = differentiate(time, firing.states[i][None], wrt=(0, 1))
            by_state, kicks[:n_x] = csr_array(r_x[0].numpy()) @ by_state, r_x[0] @ kicks[:n_x]
            kicks[:n_x, i] += r_t[0, :, 0]
        if i == len(firing.events) - 1:
            incoming = outgoing
        elif reset is not None:
            incoming = system.rates(time.expand(system.n_s), firing.states[i + 1].expand(system.n_s, -1))[firing.member]
        kicks[:, i] -= incoming
    return by_state, kicks
