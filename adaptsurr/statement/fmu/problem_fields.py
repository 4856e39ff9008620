"""The fields of a Problem whose equations are in an FMU."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from adaptsurr.derivatives.numpy_function import WithJacobian
from adaptsurr.errors import InputError
from adaptsurr.statement.answers import At
from adaptsurr.statement.fmu.checks import refuse_loops, refuse_memory, refuse_start_from_g
from adaptsurr.statement.fmu.instance import Fmu, labels
from adaptsurr.statement.values import span


def fmu_fields(
    path: str | os.PathLike[str], t_span: Any, inputs: Any, outputs: Any, qoi: Any, start_values: Any
) -> dict[str, Any]:
    if not isinstance(start_values, Mapping | None):
        raise InputError(f"start_values must be a dict by the FMU's names; got {start_values!r:.100}.")
    t_span, outputs, start_values = span(t_span), _names("outputs", outputs), start_values or {}
    fmu = Fmu(Path(path).expanduser(), t_span, outputs, start_values)
    read = fmu.reals(_names("inputs", inputs))
    refuse_memory(fmu)
    refuse_start_from_g(fmu)
    refuse_loops(fmu, read)
    return {
        "dynamics": WithJacobian(fmu.rates, fmu.jacobian) if fmu.has_derivatives else fmu.rates,
        "x0": fmu.x0,
        "t_span": t_span,
        "inputs": partial(fmu.read, read),
        "qoi": _answers(fmu, qoi),
        "state_names": labels(fmu.states),
        "input_names": labels(read),
        "output_names": labels(fmu.outputs),
        "arrays": "numpy",
    }


def _names(option: str, names: Any) -> list[str]:
    names = [names] if isinstance(names, str) else names
    if not isinstance(names, Sequence) or not names or len(set(map(str, names))) < len(names):
        raise InputError(f"{option} must be a list of the FMU's variables, each named once; got {names!r:.100}.")
    return list(names)


def _answers(fmu: Fmu, qoi: Any) -> Any:
    variables = fmu.reals(_names("qoi", qoi))
    answers = {
        label: At("end", partial(_entry, fmu, variable, i))
        for variable in variables
        for i, label in enumerate(labels([variable]))
    }
    return next(iter(answers.values())) if isinstance(qoi, str) and len(answers) == 1 else answers


def _entry(fmu: Fmu, variable: Any, i: int, t: float, x: np.ndarray, g: np.ndarray) -> float:
    return float(fmu.read([variable], t, x, g)[i])
