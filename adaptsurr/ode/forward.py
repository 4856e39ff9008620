"""The forward solve: piece by piece, from event to event, with a diagnosis when it fails."""

from __future__ import annotations

from itertools import pairwise
from typing import Any

import numpy as np
import torch
from scipy.sparse import block_diag
from torch import Tensor

from adaptsurr.basics.tensors import F64, ROUNDOFF
from adaptsurr.errors import SolveFailed
from adaptsurr.ode.events.detector import Firing, Watcher
from adaptsurr.ode.rates import rates_of
from adaptsurr.ode.steppers.methods import Explicit, Implicit, StepUnderflow
from adaptsurr.ode.steppers.step import Accuracy, Step
from adaptsurr.ode.system import OdeSystem
from adaptsurr.ode.trajectory import MAX_STEPS, Trajectory, failure, name_member, name_state, out_of_work

_JACOBIAN_WORK = 8
_DIFFERENCE = 1e-6  # of a state. A shorter step would see a surrogate's rounding
_EVENT_WORK = 10
_STIFF_STEPS = 20_000  # a solve held back by stability is given up if it would take more steps than this
_BLOWN_UP = 1e8  # times its expected size. A faint state may grow by more, and still be the smallest of all
_LEAST_JUMP = 0.1  # of a state's mean rate. One that is caught on a jump moves no faster than that jump is high
_WINDOW = 200  # steps between two looks at the solver's progress
_HOW_TO_REST = (
    "End the run before that, or model the contact: add a state that the reset sets to 0 once the rebound is small, "
    "and multiply the rates into the surface by it."
)


def _the_event(name: str) -> str:
    """One without a name of its own is called "event" or "event[1]"."""
    return f"the {name}" if name.partition("[")[0] == "event" else f"the event {name}"


def solve(system: OdeSystem, accuracy: Accuracy) -> Trajectory:
    """Integrate to tf, or each member's terminal event. Raises SolveFailed within the limit on its work."""
    run = _Run(system, accuracy)
    try:
        with np.errstate(all="ignore"):  # a trial step may go anywhere
            steps = run.steps()
    finally:
        vars(run).pop("solver", None)  # it refers back to the run, whose steps would wait for the garbage collector
    return Trajectory.from_steps(steps, run.work, run.firings)


class _Run:
    """One solve in progress. It restarts the solver at each breakpoint, and at each event."""

    def __init__(self, system: OdeSystem, accuracy: Accuracy) -> None:
        self.system, self.accuracy, self.rates = system, accuracy, rates_of(system)
        self.t, self.x = system.form.t_span[0], system.form.x0
        self.accepted: list[Step] = []
        self.active = torch.ones(system.n_s, 1, dtype=torch.bool)
        self.all_active = True
        self.watcher = Watcher(system) if system.form.events else None
        self.firings = self.watcher.firings if self.watcher else []
        self.step = 0.0  # with which the solver starts
        self.stiff_steps = self.next_hop = self.work = 0
        self.solver: Explicit | Implicit

    def steps(self) -> list[Step]:
        form = self.system.form
        for start, end in pairwise(sorted({*form.t_span, *form.breakpoints, *self.accuracy.stops})):
            lately = (step.t1 - step.t0 for step in self.accepted[-2:])  # a control may have hundreds of pieces
            self.step = max((end - start) / 100, 1e3 * ROUNDOFF * abs(start), *lately)
            while self.t < end and self.active.any():
                span = (self.t, end)
                if form.stiff:
                    self.solver = Implicit(self._counted, span, self.x, self.accuracy, self._jacobian)
                else:
                    self.solver = Explicit(self._counted, span, self.x, self.accuracy)
                try:
                    for step in self.solver.steps(min(self.step, end - self.t)):
                        if not self._accept(step):
                            break
                except StepUnderflow:
                    if not self._hop(end):
                        raise self._failure(self._why_underflow()) from None
        return self.accepted

    def _hop(self, end: float) -> bool:
        """Cross a jump that no step can meet the tolerance on, by a tiny Euler step. A singularity stops it again."""
        t = torch.tensor(self.t, dtype=F64)
        ahead = min(self.t + 1e4 * ROUNDOFF * abs(self.t), end)
        f = self._rhs(t, self.x)
        x = self.x + (ahead - self.t) * f
        if ahead == self.t or len(self.accepted) < self.next_hop or not self._rhs(t, x).isfinite().all():
            return False
        if ((x - self.x).abs() > 1e-3 * self.x.abs().amax()).any():
            return False
        self._accept(Step(self.t, ahead, self.x, x, f, f, 0 * f))
        self.next_hop = len(self.accepted) + 10
        return True

    def _rhs(self, t: Tensor, x: Tensor) -> Tensor:
        return torch.tensor(self._counted(t.item(), x.numpy().ravel())).reshape(x.shape)

    def _counted(self, t: float, x: np.ndarray) -> np.ndarray:
        self.work += 1
        if self.work > self.accuracy.work:
            raise out_of_work(self.system, self._solved(), self.t, self.accuracy.work)
        f = self.rates(t, x)
        return f if self.all_active else np.where(self.active.numpy(), f.reshape(self.x.shape), 0.0).ravel()

    def _jacobian(self, time: float, state: np.ndarray) -> Any:
        n_x, self.work = self.system.n_x, self.work + _JACOBIAN_WORK
        if self.system.n_s == 1 and not self.system.form.large:
            return self._differences(time, state)
        t, x = torch.tensor(time, dtype=F64), torch.tensor(state).reshape(self.x.shape)
        if self.system.form.large:
            _, entries, _ = self.system.sparse_jacobians(t.expand(len(x)), x, verify=not self.accepted)
            entries = entries.with_values(entries.values.nan_to_num(0, 0, 0) * self.active)
            return block_diag([entries.matrix(member)[:n_x, :n_x] for member in range(len(x))], format="csc")
        a = self.system.jacobians(t.expand(len(x)), x, verify=not self.accepted).a
        blocks = (a[:, :n_x, :n_x] * self.active[..., None]).nan_to_num(0, 0, 0).numpy()
        return blocks[0] if len(blocks) == 1 else block_diag(blocks, format="csc")

    def _differences(self, t: float, x: np.ndarray) -> np.ndarray:
        """The Jacobian by forward differences. It only steers Newton's method, so a few digits are enough."""
        sizes = abs(x - self.system.form.origin.numpy()[0]) + self.accuracy.atol.numpy()[0] / self.accuracy.rtol
        moved = x + np.diag(_DIFFERENCE * np.copysign(sizes, x))
        rises = np.array([self.rates(t, row) for row in moved]) - self.rates(t, x)
        return np.nan_to_num(rises.T / (moved.diagonal() - x), posinf=0, neginf=0)

    def _accept(self, step: Step) -> bool:
        step, firings = self.watcher.watch(step, self.active) if self.watcher else (step, [])
        self.accepted.append(step)
        self.t, self.x, self.step = step.t1, step.x1, step.t1 - step.t0
        self._watch_progress(step)
        self._watch_contacts(step)
        for firing in firings:
            self._apply(firing)
        return not firings

    def _apply(self, firing: Firing) -> None:
        assert self.watcher is not None
        member, self.work = name_member(self.system, firing.member), self.work + _EVENT_WORK
        if name := self.watcher.piling_up(firing):
            raise self._failure(
                f"{_the_event(name)}{member} fires ever faster, as when a ball comes to rest. {_HOW_TO_REST}"
            )
        if not firing.states[-1].isfinite().all():
            raise self._failure(
                f"the reset of {self.system.form.events[firing.events[-1]].name}{member} is not finite."
            )
        self.x, self.step = self.x.clone(), firing.step
        self.x[firing.member] = firing.states[-1]
        if firing.final:
            self.active = self.active.index_fill(0, torch.tensor(firing.member), False)
            self.all_active = False

    def _watch_contacts(self, step: Step) -> None:
        if self.watcher and (started := self.watcher.started_into(step, self.accuracy.rtol)):
            member, name = started
            cause = (
                f"the run starts on the surface of {_the_event(name)}{name_member(self.system, member)}, where it does "
                "not fire, and the dynamics would carry the state through that surface. Start from the state after the "
                "rebound. For a body at rest, model the contact: multiply the rates into the surface by a state of 0."
            )
            raise failure(self.system, self._solved(), step.t0, cause)
        if self.watcher and (passed := self.watcher.passed_through(step, self.accuracy.rtol)):
            impact, name = passed
            cause = (
                f"after {_the_event(name)}{name_member(self.system, impact.member)} there is no rebound, as when a "
                f"ball comes to rest, and the dynamics would carry the state through that surface. {_HOW_TO_REST}"
            )
            raise failure(self.system, self._solved(), impact.time, cause)

    def _watch_progress(self, step: Step) -> None:
        n = len(self.accepted)
        if isinstance(self.solver, Explicit) and -n % _WINDOW < 20:
            # The method is stable up to hλ = 3.3. Steps near that size are set by stability, not accuracy.
            self.stiff_steps += (step.t1 - step.t0) * self.solver.stiffness() > 2.5
        if n % _WINDOW:
            return
        undisturbed = not self.firings or self.firings[-1].time < self.accepted[-_WINDOW].t0
        if undisturbed and (state := self._sliding()):
            raise self._failure(
                f"the dynamics switch back and forth in {state}, which is caught on a jump of its own rate. Smooth the "
                "switch, as with torch.tanh(v / width) for torch.sign(v), or end the run there with an event."
            )
        pace = (self.t - self.accepted[-_WINDOW].t0) / _WINDOW
        to_go = (self.system.form.t_span[1] - self.t) / pace
        if self.watcher and n < 25 * _WINDOW:
            to_go = 0  # the event may come long before tf
        stiff, self.stiff_steps = self.stiff_steps >= 10, 0
        if stiff and to_go > _STIFF_STEPS:
            error = self._failure(
                f"the problem is stiff: stability holds the step at {pace:.2g}, with about {to_go:.2g} steps to go. "
                "Set stiff=True in the Problem."
            )
            error.blames_the_model = True
            raise error
        if n >= MAX_STEPS or (n >= 10 * _WINDOW and to_go > 5 * MAX_STEPS):
            raise self._failure(
                f"after {n} steps the step is {pace:.2g}, too short to finish within the limit of {MAX_STEPS}. "
                f"The dynamics of {self._fastest()} may switch back and forth, be noisy, or need stiff=True."
            )

    def _sliding(self) -> str | None:
        """The state, if any, that goes nowhere although its rate is large, because that rate jumps just ahead."""
        window = self.accepted[-_WINDOW:]
        x = torch.stack([step.x1 for step in window])
        travel = torch.stack([(step.t1 - step.t0) * step.slope1.abs() for step in window])
        wasted = (travel.sum(0) / (x.amax(0) - x.amin(0) + self.accuracy.atol)).nan_to_num(0)
        if wasted.max() < 3:
            return None
        at = divmod(int(wasted.argmax()), self.system.n_x)
        t, near, far = torch.tensor(window[-1].t0, dtype=F64), self.x, self.x.clone()
        rate = self._rhs(t, near)[at]
        far[at] += 4 * rate.sign() * travel.amax(0)[at]
        for _ in range(30):
            middle = (near + far) / 2
            near, far = (middle, far) if self._rhs(t, middle)[at] * rate > 0 else (near, middle)
        before, after = self._rhs(t, near)[at], self._rhs(t, far)[at]
        jumps = after * rate <= 0 and before / rate > 0.1
        # A rate that is nearly zero also jumps, by a surrogate's rounding. That does not explain the travel.
        usual_rate = torch.stack([step.slope1[at] for step in window]).abs().mean()
        caught = jumps and (before - after).abs() > _LEAST_JUMP * usual_rate
        return name_state(self.system, *at) if caught else None

    def _why_underflow(self) -> str:
        growth = (self.x - self.system.form.origin).abs() / (self.accuracy.atol / self.accuracy.rtol)
        member, state = divmod(int(growth.argmax()), self.system.n_x)
        if growth.max() > _BLOWN_UP and self.x[member, state].abs() >= self.system.form.x0[member].abs().max():
            return (
                f"{name_state(self.system, member, state)} grew to {self.x[member, state]:.3g}; the solution blows up."
            )
        t = torch.tensor(self.t, dtype=F64)
        ahead = 1e-6 * (self.system.form.t_span[1] - t)
        f = self._rhs(t, self.x)
        if f.isfinite().all():
            f = self._rhs(t + ahead, self.x + ahead * f)
        if not f.isfinite().all():
            if refusal := self.system.form.refusal():
                return f"the run goes where {refusal}"
            member, state = (~f.isfinite()).nonzero()[0].tolist()
            return (
                f"the rate of {name_state(self.system, member, state)} is not finite near x = "
                f"{self.x[member].tolist()}, g = {self.system.g(t.expand(len(f)), self.x)[member].tolist()}. Look "
                "for a root, logarithm or division in dynamics. A surrogate may undershoot zero: clamp g under a root."
            )
        return f"the step fell to roundoff while {self._fastest()} changed fastest. The dynamics may be singular there."

    def _fastest(self) -> str:
        slope = self.accepted[-1].slope1 if self.accepted else torch.ones_like(self.x)
        rate = slope.abs() / (self.accuracy.atol + self.accuracy.rtol * (self.x - self.system.form.origin).abs())
        return name_state(self.system, *divmod(int(rate.argmax()), self.system.n_x))

    def _failure(self, cause: str) -> SolveFailed:
        return failure(self.system, self._solved(), self.t, cause)

    def _solved(self) -> Trajectory | None:
        return Trajectory.from_steps(self.accepted, self.work, self.firings) if self.accepted else None
