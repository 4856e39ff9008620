"""A `ControlProblem` as a user would hand it to adaptsurr: in physical units, with offsets, in torch or NumPy."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch

import adaptsurr as asr
from testbed.optimal_control.control_problem import ControlProblem, Decision, Interval, Output

_NODE_DIGITS = 14  # nodes that differ by rounding alone are one node


class Scale(NamedTuple):
    """The map physical = offset + unit × scaled, for one quantity."""

    unit: float
    offset: float = 0.0  # in the physical unit

    def physical(self, value: Any) -> Any:
        return self.offset + self.unit * value

    def scaled(self, value: Any) -> Any:
        return (value - self.offset) / self.unit

    def interval(self, ends: Interval) -> Interval:
        return float(self.physical(ends[0])), float(self.physical(ends[1]))

    def representable(self, value: float) -> float:
        """Return the scaled value that is left once the offset has rounded it."""
        return self.scaled(self.physical(value))


@dataclass(frozen=True)
class Units:
    """The scale of every quantity of a problem."""

    time: Scale
    g: Scale
    states: list[Scale]
    inputs: list[Scale]
    variables: dict[str, Scale]
    answers: dict[str, Scale]

    def problem(self, scaled: ControlProblem, guess: Decision, arrays: str) -> asr.Problem:
        """Return the problem in physical units, set to `guess`, which must be constant in time."""
        math = np if arrays == "numpy" else torch
        stack = np.array if arrays == "numpy" else torch.stack

        def dynamics(t: Any, x: Any, g: Any, u: Any) -> Any:
            rates = scaled.rates(math, *self._scaled_arguments(t, x, g, u))
            return stack([scale.unit / self.time.unit * rate for scale, rate in zip(self.states, rates, strict=True)])

        def inputs(t: Any, x: Any, u: Any) -> Any:
            z = scaled.inputs(math, self.time.scaled(t), _scaled(self.states, x), _scaled(self.variables.values(), u))
            return stack(_physical(self.inputs, z))

        variables = {
            name: asr.Variable(
                scale.physical(guess.values[i, 0]), scale.interval(scaled.bounds[i]), scaled.is_control[i]
            )
            for i, (name, scale) in enumerate(self.variables.items())
        }
        return asr.Problem(
            dynamics,
            x0=_physical(self.states, scaled.x0),
            t_span=self.time.interval((0, guess.final_time)),
            inputs=inputs,
            domain=[scale.interval(edges) for scale, edges in zip(self.inputs, scaled.domain, strict=True)],
            qoi={name: self._answer(output, self.answers[name], math) for name, output in scaled.outputs.items()},
            variables=variables,
            arrays=arrays,
        )

    def truth(self, scaled: ControlProblem) -> Callable:
        """Return the true g in physical units."""
        return lambda z: self.g.physical(scaled.g(np, _scaled(self.inputs, z)))

    def aim(self, scaled: ControlProblem) -> dict[str, Any]:
        """Return the objective, the constraints and the final time's range, as arguments of `asr.optimize`."""
        aim: dict[str, Any] = {"minimize" if scaled.sign > 0 else "maximize": scaled.objective}
        aim["constraints"] = {
            name: tuple(end if np.isfinite(end) else None for end in self.answers[name].interval(limits))
            for name, limits in scaled.limits.items()
        }
        if scaled.final_time[0] < scaled.final_time[1]:
            aim["final_time"] = self.time.interval(scaled.final_time)
        return aim

    def decision(self, problem: asr.Problem) -> Decision:
        """Return the values to which a problem is set, in the scaled variables."""
        end = float(problem.t_span[1])
        chosen = [variable.value for variable in problem.variables.values()]
        controls = [value for value in chosen if isinstance(value, asr.Control)]
        if any(control.kind != "linear" for control in controls):
            raise ValueError("A Decision holds linear controls only.")
        times = np.unique(np.concatenate([[0, end], *(control.times.numpy() for control in controls)]))
        nodes = np.unique(np.clip(times / end, 0, 1).round(_NODE_DIGITS))
        values = [_sampled(value, nodes * end) for value in chosen]
        return Decision(nodes, np.array(_scaled(self.variables.values(), values)), self.time.scaled(end))

    def _scaled_arguments(self, t: Any, x: Any, g: Any, u: Any) -> tuple:
        return self.time.scaled(t), _scaled(self.states, x), self.g.scaled(g[0]), _scaled(self.variables.values(), u)

    def _answer(self, output: Output, scale: Scale, math: Any) -> asr.QoI | asr.At | asr.Peak:
        def value(t: Any, x: Any, g: Any, u: Any) -> Any:
            return scale.physical(output.value(math, *self._scaled_arguments(t, x, g, u)))

        if output.kind == "integral":
            return asr.QoI(running=lambda t, x, g, u: value(t, x, g, u) / self.time.unit)
        return asr.Peak(value) if output.kind == "peak" else asr.At("end", value)


def _sampled(value: float | asr.Control, times: np.ndarray) -> np.ndarray:
    if isinstance(value, asr.Control):
        return np.interp(times, value.times, value.values)
    return np.full(len(times), value)


def _scaled(scales: Iterable[Scale], values: Any) -> list:
    return [scale.scaled(values[i]) for i, scale in enumerate(scales)]


def _physical(scales: Iterable[Scale], values: Any) -> list:
    return [scale.physical(values[i]) for i, scale in enumerate(scales)]
