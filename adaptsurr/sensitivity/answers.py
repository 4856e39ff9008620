"""The answers of a run, as functionals of its trajectory."""

from __future__ import annotations

from itertools import groupby
from typing import NamedTuple

import torch
from torch import Tensor

from adaptsurr.basics.tensors import F64, ROUNDOFF
from adaptsurr.derivatives.function import Function
from adaptsurr.sensitivity.functionals import Functionals, move_with_events, read
from adaptsurr.sensitivity.linearisation import Linearisation
from adaptsurr.sensitivity.peaks import Summits, peak
from adaptsurr.statement.form import ScalarAnswer


class Answers(NamedTuple):
    functionals: Functionals  # the answers, then the rivals of the peaks
    rival_of: list[int]
    missed: Tensor  # the event never fired, or the time never came, and the value is zero: (n_s, n_q)


def answers(linearisation: Linearisation, integrals: Tensor, summits: dict[str, Summits]) -> Answers:
    """`integrals` (n_s, n_q) are those of the running costs."""
    system, plain = linearisation.system, _qois(linearisation, integrals)
    if not system.form.columns:
        return Answers(plain, [], torch.zeros_like(integrals, dtype=torch.bool))
    parts, reached, rivals, rival_of, used = [], list[Tensor](), [], [], 0
    for name, group in groupby(system.form.columns, lambda column: column.name):
        columns, there = list(group), torch.ones(system.n_s, 1, dtype=torch.bool)
        if (value := columns[0].value) is None:
            found, used = plain.columns([used]), used + 1
        elif name in summits:
            both = peak(linearisation, value, summits[name], with_rivals=not system.trial)
            found = both.columns([0])
            rivals.append(both.columns(slice(1, None)))
            rival_of += [sum(part.shape[1] for part in reached)] * (both.value.shape[1] - 1)
        else:
            found, there = _at(linearisation, value, columns)
        parts.append(found.scaled(there.double()))
        reached.append(there)
    return Answers(Functionals.joined(parts + rivals), rival_of, ~torch.cat(reached, 1))


def _qois(linearisation: Linearisation, integrals: Tensor) -> Functionals:
    system, n_x = linearisation.system, linearisation.system.n_x
    end = linearisation.trajectory.end
    terminal, by_time, gradient = system.terminal(end, linearisation.trajectory.states(end))
    found = Functionals.zeros(linearisation, system.n_q)._replace(value=terminal + integrals)
    found.nodes[..., 0] = linearisation.intervals
    found.by_state[:, :, 0, :n_x], found.by_state[:, :, 0, n_x:] = gradient, torch.eye(system.n_q, dtype=F64)
    rates = gradient.new_zeros(system.n_s, linearisation.n, 1)
    for crossing in (crossing for crossing in linearisation.crossings if crossing.firing.final):
        rates[crossing.firing.member, :, 0] = crossing.rates
    move_with_events(linearisation, found, by_time + (found.by_state[:, :, 0] @ rates)[..., 0])
    return found


def _at(linearisation: Linearisation, value: Function, columns: list[ScalarAnswer]) -> tuple[Functionals, Tensor]:
    """The functionals, and whether each member got there."""
    system, mesh, when = linearisation.system, linearisation.mesh, columns[0].when
    if not isinstance(when, str):
        asked = torch.tensor([column.when for column in columns], dtype=F64)
        t = linearisation.trajectory.times(asked)
        nodes = torch.searchsorted(mesh.t, t).clamp(max=linearisation.intervals)
        return read(linearisation, value, nodes, t)[0], asked - t <= 1024 * ROUNDOFF * asked.abs()

    event = next((i for i, event in enumerate(system.form.events) if event.name == when), None)
    nodes = torch.searchsorted(mesh.t, linearisation.trajectory.end[:, None].contiguous(), right=True) - 1
    there = torch.full(nodes.shape, event is None)
    for crossing in reversed(linearisation.crossings):
        if event in crossing.firing.events:
            nodes[crossing.firing.member], there[crossing.firing.member] = crossing.node, True
    found, rate = read(linearisation, value, nodes, mesh.node_times.gather(1, nodes))
    move_with_events(linearisation, found, rate, event)
    return found, there
