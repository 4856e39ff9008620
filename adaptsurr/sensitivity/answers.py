"""The answers of a run as functionals of its trajectory: integrals, values at a time or an event, and peaks."""

from __future__ import annotations

from itertools import groupby
from typing import NamedTuple

import torch
from torch import Tensor

from adaptsurr.basics.tensors import F64, ROUNDOFF
from adaptsurr.derivatives.function import Function
from adaptsurr.sensitivity.functionals import Functionals, move_with_events, read_at_nodes
from adaptsurr.sensitivity.linearisation import Linearisation
from adaptsurr.sensitivity.peaks import LocalMaxima, peak_and_competitors
from adaptsurr.statement.form import StandardForm

_SAME_TIME = 1024 * ROUNDOFF  # share of a time. A run that ends so little before it has reached it, but for rounding


class Answers(NamedTuple):
    """The n_q answers, and the maxima that compete with those that are peaks.

    Attributes:
        functionals: The answers, and then the competing maxima.
        competes_with: For each competing maximum, the index of its peak among the answers.
        missed: Whether an answer's event never fired or its time never came (n_s, n_q). Its value is then zero.
    """

    functionals: Functionals
    competes_with: list[int]
    missed: Tensor


def fixed_times(form: StandardForm) -> list[float]:
    """Return the times of the answers that are read at a given time, and not at an event or the end."""
    return [column.when for column in form.columns if not isinstance(column.when, str)]


def read_answers(linearisation: Linearisation, integrals: Tensor, maxima: dict[str, LocalMaxima]) -> Answers:
    """Return the answers, from the running costs' `integrals` (n_s, n_q) and each peak's local `maxima`, by name."""
    system = linearisation.system
    qois = _qois(linearisation, integrals)
    if not system.form.columns:  # the problem has plain QoIs alone
        return Answers(qois, competes_with=[], missed=torch.zeros_like(integrals, dtype=torch.bool))

    answers: list[Functionals] = []
    reached = []
    competitors = []
    competes_with = []
    qois_used = 0
    for name, group in groupby(system.form.columns, lambda column: column.name):
        columns = list(group)  # several, if the answer is read at a list of times
        function = columns[0].value
        when = columns[0].when
        was_reached = torch.ones(system.n_s, 1, dtype=torch.bool)
        if function is None:  # a QoI, made of a running or a terminal cost
            answer = qois.columns([qois_used])
            qois_used += 1
        elif name in maxima:
            candidates = peak_and_competitors(linearisation, function, maxima[name])
            answer = candidates.columns([0])
            competitors.append(candidates.columns(slice(1, None)))
            index = sum(earlier.n_columns for earlier in answers)
            competes_with += [index] * competitors[-1].n_columns
        elif isinstance(when, str):
            answer, was_reached = _at_event_or_end(linearisation, function, when)
        else:
            times = torch.tensor([column.when for column in columns], dtype=F64)
            answer, was_reached = _at_times(linearisation, function, times)
        answers.append(answer.scaled(was_reached.double()))
        reached.append(was_reached)
    return Answers(Functionals.joined(answers + competitors), competes_with, missed=~torch.cat(reached, 1))


def _qois(linearisation: Linearisation, integrals: Tensor) -> Functionals:
    """Return q = φ(x(tf)) + ∫ l dt for each QoI. An event that ends the run moves tf too."""
    system = linearisation.system
    end = linearisation.trajectory.end
    phi, phi_t, phi_x = system.terminal(end, linearisation.trajectory.states(end))
    qois = Functionals.with_values(linearisation, phi + integrals)
    qois.nodes[..., 0] = linearisation.intervals
    qois.by_state[:, :, 0, : system.n_x] = phi_x
    qois.by_state[:, :, 0, system.n_x :] = torch.eye(system.n_q, dtype=F64)  # the integrals are the last states

    final_rates = phi_x.new_zeros(system.n_s, linearisation.n, 1)
    for crossing in linearisation.endings:
        final_rates[crossing.firing.member, :, 0] = crossing.incoming_rates
    rate = phi_t + (qois.by_state[:, :, 0] @ final_rates)[..., 0]
    move_with_events(linearisation, qois, rate)
    return qois


def _at_times(linearisation: Linearisation, function: Function, asked: Tensor) -> tuple[Functionals, Tensor]:
    """Return the function at the times `asked` (r,), and whether each member got there (n_s, r)."""
    t = linearisation.trajectory.times(asked)
    answer, _ = read_at_nodes(linearisation, function, linearisation.mesh.node_at(t), t)
    return answer, asked - t <= _SAME_TIME * asked.abs()


def _at_event_or_end(linearisation: Linearisation, function: Function, name: str) -> tuple[Functionals, Tensor]:
    """Return the function at the named event's first firing, and whether each member got there (n_s, 1).

    A name that is no event's stands for the end of the run.
    """
    mesh = linearisation.mesh
    names = [event.name for event in linearisation.system.form.events]
    event = names.index(name) if name in names else None
    ends = linearisation.trajectory.end[:, None].contiguous()
    nodes = torch.searchsorted(mesh.t, ends, right=True) - 1
    was_reached = torch.full(nodes.shape, event is None)
    for crossing in reversed(linearisation.crossings):  # so that the first firing is written last
        if event in crossing.firing.events:
            nodes[crossing.firing.member] = crossing.node
            was_reached[crossing.firing.member] = True
    answer, rate = read_at_nodes(linearisation, function, nodes, mesh.node_times.gather(1, nodes))
    move_with_events(linearisation, answer, rate, event)
    return answer, was_reached
