"""The benchmark's problems by name, each with its true g and its true answer."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache, cached_property, partial
from typing import Any

import numpy as np
import torch

import adaptsurr as asr
from adaptsurr.problems import reentry, rocket, tube
from testbed import many_cells
from testbed.awkward import awkward
from testbed.held_out import HELD_OUT
from testbed.jolts import jolt
from testbed.knife_edges import knife_edge
from testbed.missions import simulate
from testbed.ordinary import ANSWERS, ORDINARY
from testbed.reference import TRUE_QOI, bundled, direct_solve

_GENERATORS = {
    "awkward": awkward,
    "awkward_cells": partial(awkward, kind="cells"),
    "jolts": jolt,
    "knife_edge": knife_edge,
}
# These take their answer from data/true_values.csv. A rough g, for one, defeats a tight direct solve.
_TABULATED = ("explosion", "reentry", "ignition", "tube", "tube_500", "pipe")
_REFERENCE_RTOL = 1e-10
_EXPLOSION_NOISE = 0.002  # its solver is rough at 0.2%
# The cost of a call of the drag, over that of the atmosphere.
_DRAG_COSTS = {"reentry_two_terms": 1, "reentry_dear_drag": 100, "reentry_dear_air": 0.01}
_DRAG_SPEEDS = (0.1, 8)  # km/s


@dataclass(frozen=True)
class Case:
    """A problem with all that is needed to refine it and to judge the result."""

    name: str
    problem: asr.Problem
    truth: Any
    options: dict[str, Any] = field(default_factory=dict)  # for `asr.refine`
    answer: Any = None  # if it is known without a solve
    traits: dict[str, Any] = field(default_factory=dict)  # of a generated problem

    @cached_property
    def exact(self) -> Any:
        """The true answer, by a direct solve unless it is known."""
        if self.answer is not None:
            return self.answer
        if self.name in _TABULATED:
            return TRUE_QOI[self.name]
        answer, _ = direct_solve(self.problem, self.truth, rtol=_REFERENCE_RTOL)
        return float(answer)


def case(name: str, seed: int) -> Case:
    """Return the case of this name. The seed matters only to a generated one."""
    if name in _GENERATORS:
        problem, truth, answer, traits = _GENERATORS[name](seed)
        return Case(name, problem, truth, answer=answer, traits=traits)
    return _fixed_case(name)


@cache
def _fixed_case(name: str) -> Case:
    if name in ORDINARY:
        build = ORDINARY[name]
        return Case(name, *build(), answer=ANSWERS[build])
    if name in HELD_OUT:
        return Case(name, *HELD_OUT[name]())
    if name in _DRAG_COSTS:
        truths = {"air": reentry.truth, "drag": reentry.drag_truth}
        return Case(name, reentry.two_terms(_DRAG_COSTS[name]), truths, answer=TRUE_QOI["reentry_two_terms"])
    match name:
        case "reentry_merged":
            return Case(name, *_merged_reentry(), answer=TRUE_QOI["reentry_two_terms"])
        case "rocket":
            return Case(name, rocket.problem(), rocket.truth, answer=simulate(rocket.problem(), rocket.truth).answers)
        case "column":
            return Case(name, *many_cells.column())
        case "tube_500":
            return Case(name, tube.problem(500), tube.truth)
        case "glider":
            return Case(name, bundled(name).problem(), _neuralfoil())
        case "explosion":
            return Case(name, bundled(name).problem(), bundled(name).truth, options={"noise": _EXPLOSION_NOISE})
        case _:
            return Case(name, bundled(name).problem(), bundled(name).truth)


def _merged_reentry() -> tuple[asr.Problem, Callable]:
    """Return the reentry with two terms as one g that calls both simulators. Its inputs are the place and the speed."""
    two_terms = reentry.two_terms(1)

    def truth(z: np.ndarray) -> list:
        place = z[:3]
        speed_and_altitude = z[[3, 0]]
        return [reentry.truth(place), reentry.drag_truth(speed_and_altitude)]

    merged = asr.Problem(
        lambda t, x, g: reentry.dynamics(t, x, g, g[1]),
        x0=two_terms.x0,
        t_span=two_terms.t_span,
        inputs=lambda t, x: torch.cat([reentry.position(t, x), x[1:2]]),
        domain=[*reentry.problem().domain, _DRAG_SPEEDS],
        qoi=two_terms.qoi,
    )
    return merged, truth


def _neuralfoil() -> Callable:
    """Return a smooth, fast stand-in for XFOIL."""
    import aerosandbox
    import neuralfoil

    shape = aerosandbox.Airfoil("naca2412").to_kulfan_airfoil().kulfan_parameters

    def truth(z: np.ndarray) -> list[float]:
        aero = neuralfoil.get_aero_from_kulfan_parameters(shape, alpha=z[0], Re=z[1], model_size="large")
        return [aero["CL"].item(), aero["CD"].item()]

    return truth
