"""The benchmark's problems, each with its true g and true answer."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache, cached_property
from typing import Any

import numpy as np
import torch

import adaptsurr as asr
from adaptsurr.problems import reentry, rocket, tube
from experiments.held_out import HELD_OUT
from experiments.jolts import jolt
from testbed import many_cells
from testbed.awkward import awkward
from testbed.missions import fly, knife_edge
from testbed.ordinary import ORDINARY
from testbed.reference import TRUE_QOI, bundled, direct_solve


@dataclass(frozen=True)
class Case:
    name: str
    problem: asr.Problem
    truth: Any
    options: dict[str, Any] = field(default_factory=dict)
    answer: Any = None
    traits: dict[str, Any] = field(default_factory=dict)  # of a generated problem

    @cached_property
    def exact(self) -> Any:
        """By a direct solve. A rough g defeats a tight one, so there the tabulated value is used."""
        if self.answer is not None:
            return self.answer
        if self.name in ("explosion", "reentry", "ignition", "tube", "tube_500", "pipe"):
            return TRUE_QOI[self.name]
        return float(direct_solve(self.problem, self.truth, rtol=1e-10)[0])


def case(name: str, seed: int) -> Case:
    if name.startswith("awkward"):
        problem, truth, answer, traits = awkward(seed, name.partition("_")[2])
        return Case(name, problem, truth, answer=answer, traits=traits)
    if name in ("knife_edge", "jolts"):
        problem, truth, answer, traits = (jolt if name == "jolts" else knife_edge)(seed)
        return Case(name, problem, truth, answer=answer, traits=traits)
    return _fixed_case(name)


@cache
def _fixed_case(name: str) -> Case:
    if name in ORDINARY:
        build, answer = ORDINARY[name]
        return Case(name, *build(), answer=answer)
    if name in HELD_OUT:
        return Case(name, *HELD_OUT[name]())
    if name == "rocket":
        return Case(name, rocket.problem(), rocket.truth, answer=fly(rocket.problem(), rocket.truth).answers)
    if name == "column":
        return Case(name, *many_cells.column())
    if name == "tube_500":
        return Case(name, tube.problem(500), tube.truth)
    if name.startswith("reentry_"):
        return _two_terms(name)
    truth = _neuralfoil() if name == "glider" else bundled(name).truth
    return Case(name, bundled(name).problem(), truth, {"noise": 0.002} if name == "explosion" else {})


def _two_terms(name: str) -> Case:
    """As two terms, with a dear drag or a dear atmosphere, or merged into one g that calls both simulators."""
    problem = reentry.two_terms({"reentry_dear_drag": 100, "reentry_dear_air": 0.01}.get(name, 1))
    answer = TRUE_QOI["reentry_two_terms"]
    if name != "reentry_merged":
        return Case(name, problem, {"air": reentry.truth, "drag": reentry.drag_truth}, answer=answer)
    merged = asr.Problem(
        lambda t, x, g: reentry.dynamics(t, x, g, g[1]),
        problem.x0,
        problem.t_span,
        lambda t, x: torch.cat([reentry.position(t, x), x[1:2]]),
        [*reentry.problem().domain, (0.1, 8)],
        problem.qoi,
    )
    return Case(name, merged, lambda z: [reentry.truth(z[:3]), reentry.drag_truth(z[[3, 0]])], answer=answer)


def _neuralfoil() -> Callable:
    """A smooth, fast stand-in for XFOIL."""
    import aerosandbox
    import neuralfoil

    shape = aerosandbox.Airfoil("naca2412").to_kulfan_airfoil().kulfan_parameters

    def truth(z: np.ndarray) -> list[float]:
        aero = neuralfoil.get_aero_from_kulfan_parameters(shape, alpha=z[0], Re=z[1], model_size="large")
        return [aero["CL"].item(), aero["CD"].item()]

    return truth
