"""`analyze`: one solve, as accurate as its bound needs."""

from __future__ import annotations

import math
import warnings
from collections.abc import Mapping

import torch

from adaptsurr.analysis.analysis import Analysis
from adaptsurr.analysis.notes import event_note, missing_note
from adaptsurr.basics.tensors import brief
from adaptsurr.bounds.qoi_bound import DUAL, qoi_bounds
from adaptsurr.errors import InputError
from adaptsurr.ode.system import OdeSystem
from adaptsurr.ode.time_jumps import with_time_jumps
from adaptsurr.sensitivity.solution import Solution, integrate
from adaptsurr.statement.problem import Problem, standard_form
from adaptsurr.surrogates.interface import Model

_PANELS = 256


def analyze(
    problem: Problem, model: Model | Mapping[str, Model], *, norm: float = math.inf, panels: int = _PANELS
) -> Analysis:
    """Solve the ODE with `model` for g, and bound what its error ε does to the answer. The true g is never called.

    Args:
        norm: The errors δ that count as possible are those with ‖δ/ε‖ ≤ 1 in this norm at each time. The default is
            |δ| ≤ ε for each output. With 1 or 2, and one ε for all outputs, they form a ball of radius ε.
        panels: The mesh has at least twice this many intervals.
    """
    form = standard_form(problem)
    if norm not in DUAL:
        raise InputError(f"norm must be 1, 2 or math.inf; got {norm!r}.")
    if not isinstance(panels, int) or panels < 1:
        raise InputError(f"panels must be a positive whole number; got {panels!r}.")
    if norm != math.inf and (len(form.terms) > 1 or form.terms[0].sites > 1):
        raise InputError("norm=1 and norm=2 need one term at one site. Leave norm out, for |δ| ≤ ε in each output.")
    system = with_time_jumps(OdeSystem(form, form.terms.from_user("model", model)))
    # Derivatives are taken along the uncorrected trajectory, whose error grows at each reset.
    tolerance = 1e-7 if any(event.reset for event in form.events) else 1e-5 if form.large else 1e-6
    solution = integrate(system, tolerance, panels=panels)
    for _ in range(2):
        if (excess := _excess_solver_error(solution, norm)) <= 1:
            break
        tolerance = max(0.3 * solution.tolerance / min(excess, 100), 1e-11)
        solution = integrate(system, tolerance, panels=panels, like=solution)
    analysis = Analysis(solution, norm)
    if _excess_solver_error(solution, norm) > 1e3 and (solution.qoi_error > 0.1 * qoi_bounds(solution, norm)).any():
        error = brief(analysis.integration_error, 3)
        warnings.warn(f"The integrator's own error is as large as {error}, so do not rely on qoi_bound.", stacklevel=2)
    if note := f"{missing_note(solution)} {event_note(solution)}".strip():
        warnings.warn(note, stacklevel=2)
    return analysis


def _excess_solver_error(solution: Solution, p: float) -> float:
    """The solver's error over what is harmless beside the QoI, its bound and the states."""
    in_qoi = solution.qoi_error / torch.maximum(1e-4 * qoi_bounds(solution, p), 1e-5 * solution.qoi.abs())
    in_states = solution.correction.abs().amax(1) / (1e-3 * solution.x.abs().amax(1))
    # The estimate adds the states' errors without cancellation, so for many it is far on the safe side.
    in_qoi = in_qoi / (30 if solution.system.form.large else 1)
    return max(in_qoi.nan_to_num(0).max().item(), in_states.nan_to_num(0).max().item())
