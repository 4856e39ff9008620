"""The fields of a Problem whose equations are in an FMU."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from adaptsurr._numpy_functions import WithJacobian
from adaptsurr.errors import InputError
from adaptsurr.statement.answers import At
from adaptsurr.statement.fmu_instance import Fmu, labels
from adaptsurr.statement.values import span

_TRIALS = 12


def fmu_fields(
    path: str | os.PathLike[str], t_span: Any, inputs: Any, outputs: Any, qoi: Any, start_values: Any
) -> dict[str, Any]:
    if not isinstance(start_values, Mapping | None):
        raise InputError(f"start_values must be a dict by the FMU's names; got {start_values!r:.100}.")
    t_span, outputs, start_values = span(t_span), _names("outputs", outputs), start_values or {}
    fmu = Fmu(Path(path).expanduser(), t_span, outputs, start_values)
    read = fmu.reals(_names("inputs", inputs))
    _refuse_memory(fmu, t_span)
    _refuse_loops(fmu, read, t_span)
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
    def entry(variable: Any, i: int) -> At:
        return At("end", lambda t, x, g: fmu.read([variable], t, x, g)[i])

    variables = fmu.reals(_names("qoi", qoi))
    answers = {label: entry(variable, i) for variable in variables for i, label in enumerate(labels([variable]))}
    return next(iter(answers.values())) if isinstance(qoi, str) and len(answers) == 1 else answers


def _trials(fmu: Fmu, t_span: tuple[float, float]) -> list[tuple[float, np.ndarray, np.ndarray]]:
    """Over the whole span, and beside the start, where a product may be zero."""
    random, size = np.random.default_rng(0), np.where(fmu.x0 == 0, 1.0, fmu.x0)
    return [
        (t, fmu.x0 + 1e-3 * size * random.uniform(-1, 1, len(size)), fmu.g0 + (fmu.g0 + (fmu.g0 == 0)) * share)
        for t, share in zip(np.linspace(*t_span, _TRIALS).tolist(), random.random(_TRIALS), strict=True)
    ]


def _refuse_loops(fmu: Fmu, read: list[Any], t_span: tuple[float, float]) -> None:
    for variable in read:
        direct = bool(fmu.declared_causes(variable))
        for t, x, g in _trials(fmu, t_span):
            with suppress(ValueError):
                moved, still = fmu.read([variable], t, x, g), fmu.read([variable], t, x)
                direct |= bool((abs(moved - still) > 1e-9 * abs(still)).any())
        if direct:
            raise InputError(
                f"{variable.name} is an input of g, and depends directly on g's outputs {labels(fmu.outputs)}: an "
                "algebraic loop. Choose inputs that follow from the time and the states alone."
            )


def _refuse_memory(fmu: Fmu, t_span: tuple[float, float]) -> None:
    """The adjoint visits the times in any order, which a delay does not survive."""
    trials, passes = _trials(fmu, t_span), []
    for order in (1, -1):
        passes.append(np.full((len(trials), fmu.n_x), np.nan))
        for i in range(len(trials))[::order]:
            try:
                passes[-1][i] = fmu.rates(*trials[i])
            except InputError:
                raise
            except ValueError:
                continue
    if (abs(passes[0] - passes[1]) > 1e-6 * np.nan_to_num(abs(passes[0])).max(0)).any():
        raise InputError(
            f"{fmu.name} remembers its earlier calls, as a delay does. Its rates must follow from the time, the states "
            "and the inputs alone."
        )
