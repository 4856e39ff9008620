"""The benchmark's problems, each with its true g and true answer."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache, cached_property
from typing import Any

import numpy as np

import adaptsurr as asr
from experiments.awkward import awkward
from experiments.held_out import HELD_OUT
from experiments.ordinary import ORDINARY
from experiments.reference import TRUE_QOI, bundled, direct_solve


@dataclass(frozen=True)
class Case:
    name: str
    problem: asr.Problem
    truth: Callable
    options: dict[str, Any] = field(default_factory=dict)
    answer: float | None = None
    traits: dict[str, Any] = field(default_factory=dict)  # of a generated problem

    @cached_property
    def exact(self) -> float:
        """By a direct solve. A rough g defeats a tight one, so there the tabulated value is used."""
        if self.answer is not None:
            return self.answer
        if self.name in ("explosion", "reentry", "ignition"):
            return TRUE_QOI[self.name]
        return float(direct_solve(self.problem, self.truth, rtol=1e-10)[0])


def case(name: str, seed: int) -> Case:
    if name == "awkward":
        problem, truth, answer, traits = awkward(seed)
        return Case(name, problem, truth, answer=answer, traits=traits)
    return _fixed_case(name)


@cache
def _fixed_case(name: str) -> Case:
    if name in ORDINARY:
        build, answer = ORDINARY[name]
        return Case(name, *build(), answer=answer)
    if name in HELD_OUT:
        return Case(name, *HELD_OUT[name]())
    truth = _neuralfoil() if name == "glider" else bundled(name).truth
    return Case(name, bundled(name).problem(), truth, {"noise": 0.002} if name == "explosion" else {})


def _neuralfoil() -> Callable:
    """A smooth, fast stand-in for XFOIL."""
    import aerosandbox
    import neuralfoil

    shape = aerosandbox.Airfoil("naca2412").to_kulfan_airfoil().kulfan_parameters

    def truth(z: np.ndarray) -> list[float]:
        aero = neuralfoil.get_aero_from_kulfan_parameters(shape, alpha=z[0], Re=z[1], model_size="large")
        return [aero["CL"].item(), aero["CD"].item()]

    return truth
