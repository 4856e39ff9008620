"""Finding events in the solver's steps. One may change sign inside a step, and change back."""

from __future__ import annotations

from collections import defaultdict
from typing import NamedTuple

import torch
from torch import Tensor

from adaptsurr.basics.extremes import zoom
from adaptsurr.basics.tensors import EIGHTHS, F64, ROUNDOFF
from adaptsurr.derivatives.function import Function
from adaptsurr.ode.events.contacts import has_sunk, is_impact
from adaptsurr.ode.events.screen import EventScreen
from adaptsurr.ode.steppers.step import Step
from adaptsurr.ode.system import OdeSystem

# With a sample near each end, a dip at the end of a step is a local minimum too.
_SAMPLES = torch.cat([EIGHTHS, torch.tensor([1e-3, 1 - 1e-3], dtype=F64)]).unique()
_LEAVING = torch.cat([_SAMPLES, 0.5 ** torch.arange(4, 40, dtype=F64)]).unique()  # show the side after a zero
_TRIALS = torch.linspace(0, 1, 33, dtype=F64)
_PILE_UP = 1e-6  # a shrinking gap between firings, as a share of the time so far


class Firing(NamedTuple):
    """What happened to one member at one time."""

    member: int
    time: float
    events: tuple[int, ...]
    states: tuple[Tensor, ...]  # before each event's reset, and after the last
    final: bool
    step: float  # the length of the step in which it fell, or the time since the last firing if that is less

    @property
    def nudge(self) -> float:
        """A time that is short for the dynamics, and long for rounding."""
        return max(1e-8 * self.step, 128 * ROUNDOFF * abs(self.time))


class Watcher:
    """Follows each event's sign along one solve. Arrays are (n_s, E), or (n_s, m, E) at m points of a step."""

    def __init__(self, system: OdeSystem) -> None:
        self.system, self.events = system, system.form.events
        self.firings: list[Firing] = []
        self._screen = EventScreen(self.events, _SAMPLES.numpy()) if system.n_s == 1 else None
        self._directions = torch.tensor([event.direction for event in self.events])
        self._side = torch.zeros(system.n_s, len(self.events), dtype=F64)  # zero until it has left the `_band`
        self._band, self._fresh = torch.zeros_like(self._side), torch.ones_like(self._side, dtype=torch.bool)
        self._times = defaultdict[tuple[int, int], list[float]](list)
        # By member and event, each firing with a reset after which the event has not been seen back on its own side.
        self._unarmed: dict[tuple[int, int], tuple[Firing, float]] = {}
        # And the direction and reset of each event that starts at zero, until it is seen on its own side.
        self._starts: dict[tuple[int, int], tuple[int, Function]] = {}

    def watch(self, step: Step, active: Tensor) -> tuple[Step, list[Firing]]:
        """The step up to its first firings, and those."""
        if self._screen and not self._fresh.any() and self._screen.is_clear(step, self._side[0].tolist()):
            return step, []
        powers, h = step.powers(), step.t1 - step.t0

        def values(s: Tensor) -> Tensor:
            x = (s.flatten(1)[..., None] ** torch.arange(5) @ powers).reshape(*s.shape, -1)
            return self.system.events((step.t0 + s * h).clamp(max=step.t1), x).nan_to_num(0)

        def own(s: Tensor) -> Tensor:
            """Each event at its own points: (n_s, E, m)."""
            return values(s).diagonal(dim1=1, dim2=3).mT

        s = (_LEAVING if ((self._side == 0) & active).any() else _SAMPLES).expand(self.system.n_s, -1)
        v = values(s)
        if self._fresh.any():
            self._set_bands(step, v)
        if (dips := _dips(v, active)) is not None:
            side = v.gather(1, dips[:, None]).sign().mT
            s = torch.cat([s, zoom(lambda trials: side * own(trials), s, dips, 10)[0]], 1).sort().values
            v = values(s)

        armed = (self._side != 0)[:, None] | (v.abs() > self._band[:, None]).cummax(1).values
        signs = v.sign() * armed
        before = torch.cat([signs[:, :1], signs[:, :-1]], 1)
        before[:, 1] = torch.where(self._side != 0, self._side, before[:, 1])
        crossed = (before != 0) & (signs != before) & (self._directions * before <= 0) & active[..., None]
        if not crossed.any():
            self._side = signs[:, -1]
            return step, []

        after = crossed.int().argmax(1).clamp(min=1)
        side, low, high = before.gather(1, after[:, None]).mT, s.gather(1, after - 1), s.gather(1, after)
        grain = ROUNDOFF * (abs(step.t1) / h + 1)
        for _ in range(10):  # each pass keeps 1/32
            trials = low[..., None].lerp(high[..., None], _TRIALS)
            first = ((own(trials).sign() != side)[..., 1:] | (_TRIALS[1:] == 1)).int().argmax(-1, keepdim=True)
            low, high = trials.gather(2, first)[..., 0], trials.gather(2, first + 1)[..., 0]
            if (high - low).max() <= grain:
                break
        high = high.masked_fill(~crossed.any(1), torch.inf)
        firing = high <= max(high.min().item(), 512 * grain) + 1024 * grain  # those that only rounding keeps apart
        share = max(high[firing].max().item(), 512 * grain)
        part = step if share > 1 - 1024 * grain else step.until(step.t0 + share * h)

        now = self.system.events(torch.full((self.system.n_s,), part.t1, dtype=F64), part.x1).nan_to_num(0)
        self._side = now.sign() * (armed & (s <= share)[..., None]).any(1) * ~firing
        self._band = torch.where(firing, 4 * now.abs(), self._band)
        self._fresh = firing.clone()
        new = [self._fire(member, firing[member], part, h) for member in firing.any(1).nonzero()[:, 0].tolist()]
        self.firings += new
        for each in new:
            for event in (event for event in each.events if self.events[event].reset and not each.final):
                self._unarmed[each.member, event] = each, side[each.member, event, 0].item()
        return part, new

    def passed_through(self, step: Step, rtol: float) -> tuple[Firing, str] | None:
        """An impact after which the step that was just watched has gone through the surface, and that event's name."""
        for (member, event), (firing, side) in list(self._unarmed.items()):
            now = self._side[member, event].item()
            if now == 0:
                continue
            before, after = firing.states[0], firing.states[-1]
            if now == side or not is_impact(self.system, event, firing.time, before, after, side):
                del self._unarmed[member, event]
            elif has_sunk(self.system, event, firing.time, after, step, member, rtol):
                return firing, self.events[event].name
        return None

    def started_into(self, step: Step, rtol: float) -> tuple[int, str] | None:
        """A member that started on an event's surface and has sunk into it by the end of this step, and its name."""
        t0, x0 = self.system.form.t_span[0], self.system.form.x0
        for member, event in list(self._starts):
            side, (direction, reset) = self._side[member, event].item(), self._starts[member, event]
            if side == 0:
                continue
            before = step.x1[member]
            after = reset.at(torch.tensor(step.t1, dtype=F64), before).detach().reshape(-1)
            if side != direction or not is_impact(self.system, event, step.t1, before, after, -direction):
                del self._starts[member, event]
            elif has_sunk(self.system, event, t0, x0[member], step, member, rtol):
                return member, self.events[event].name
        return None

    def piling_up(self, firing: Firing) -> str | None:
        """The name of an event whose firings have no end."""
        for event in firing.events:
            if len(times := self._times[firing.member, event]) >= 3:
                gap, elapsed = times[-1] - times[-2], times[-1] - self.system.form.t_span[0]
                if gap < min(_PILE_UP * elapsed, times[-2] - times[-3]):
                    return self.events[event].name
        return None

    def _fire(self, member: int, firing: Tensor, step: Step, h: float) -> Firing:
        events, states = tuple(firing.nonzero()[:, 0].tolist()), [step.x1[member]]
        for event in events:
            self._times[member, event].append(step.t1)
        final = any(len(self._times[member, event]) == self.events[event].ends_at for event in events)
        for reset in (None if final else self.events[event].reset for event in events):
            time = torch.tensor(step.t1, dtype=F64)
            states.append(states[-1] if reset is None else reset.at(time, states[-1]).detach().reshape(-1))
            if reset is not None:  # a reset that takes another event across zero does not fire it
                self._band[member] *= firing
                self._side[member], self._fresh[member] = 0, True
        earlier = (firing.time for firing in reversed(self.firings) if firing.member == member)
        since = step.t1 - next(earlier, self.system.form.t_span[0])
        return Firing(member, step.t1, events, tuple(states), final, min(h, since))

    def _set_bands(self, step: Step, v: Tensor) -> None:
        """How near to zero rounding alone can put an event at the start of this step."""
        t = torch.full((self.system.n_s,), step.t0, dtype=F64)
        in_states = (self.system.event_gradients(t, step.x0)[1].nan_to_num(0, 0, 0) * step.x0[:, None]).abs().sum(-1)
        in_time = (v.amax(1) - v.amin(1)) * (1e3 + 16 * abs(step.t0) / (step.t1 - step.t0))
        self._band = self._band + self._fresh * ROUNDOFF * (8 * in_states + in_time)
        self._fresh = torch.zeros_like(self._fresh)
        if step.t0 == self.system.form.t_span[0]:
            for member, index in (v[:, 0].abs() <= self._band).nonzero().tolist():
                if (event := self.events[index]).reset and event.direction:
                    self._starts[member, index] = event.direction, event.reset


def _dips(v: Tensor, active: Tensor) -> Tensor | None:
    """For each member and event, the sample of its closest approach to zero. None if no event turns back."""
    size, sign = v.abs(), v.sign()
    middle, lower, higher = size[:, 1:-1], size[:, :-2].minimum(size[:, 2:]), size[:, :-2].maximum(size[:, 2:])
    turning = (middle <= lower) & (middle < (1 - 1e-12) * higher)
    turning &= (sign[:, :-2] == sign[:, 1:-1]) & (sign[:, 2:] == sign[:, 1:-1]) & active[..., None]
    return middle.masked_fill(~turning, torch.inf).argmin(1) + 1 if turning.any() else None
