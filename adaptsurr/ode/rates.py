"""The right-hand side as a stepper calls it: at one time, in NumPy, and as cheaply as can be.

At a single point, torch's overhead is most of the cost. So functions that are written in torch are recorded once and
then repeated in NumPy, by `Traced`.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any
from weakref import WeakKeyDictionary, proxy

import numpy as np
import torch
from torch import Tensor

from adaptsurr.basics.spacing import slices_of
from adaptsurr.basics.tensors import F64
from adaptsurr.derivatives.function import Function
from adaptsurr.ode.system import OdeSystem
from adaptsurr.tracing.traced import Traced

Rates = Callable[[float, np.ndarray], np.ndarray]
"""f(t, x), with the members' states end to end: (n_s · n_x,) -> (n_s · n_x,)."""

_recordings: WeakKeyDictionary[Function, Traced] = WeakKeyDictionary()


def rates_of(system: OdeSystem) -> Rates:
    """Return the fastest form of the system's right-hand side."""
    if system.n_s > 1:  # a batch in torch costs little more than one member
        return partial(_rates_of_ensemble, system)
    inputs = [at_one_point(term.inputs) for term in system.form.terms]
    outputs = Traced(system.g_source.at_one_point)
    dynamics = at_one_point(system.form.dynamics)
    term_slices = slices_of(system.surrogates.g_sizes)

    def with_one_term(t: float, x: np.ndarray) -> np.ndarray:
        t = np.float64(t)  # a recording turns only NumPy's values into tensors
        return dynamics(t, x, outputs(t, inputs[0](t, x)))

    def with_several_terms(t: float, x: np.ndarray) -> np.ndarray:
        t = np.float64(t)
        g = outputs(t, np.concatenate([term_inputs(t, x) for term_inputs in inputs]))
        return dynamics(t, x, *(g[term] for term in term_slices))

    return with_one_term if len(term_slices) == 1 else with_several_terms


def at_one_point(function: Function) -> Callable[..., np.ndarray]:
    """Return a user's function as one of NumPy values, with a flat result. One recording serves all the solves."""
    if not function.by_autograd:  # it is written for NumPy, leaves torch, or draws random numbers
        return function.tried_in_numpy
    if function not in _recordings:
        # A strong reference from the value would keep its own key alive.
        _recordings[function] = Traced(partial(_flat_value, proxy(function)))
    return _recordings[function]


def _flat_value(function_proxy: Any, *point: Tensor) -> Tensor:
    return function_proxy.tried(*point).detach().reshape(-1)


def _rates_of_ensemble(system: OdeSystem, t: float, x: np.ndarray) -> np.ndarray:
    states = torch.tensor(x).reshape(system.n_s, -1)
    return system.rhs(torch.tensor(t, dtype=F64), states).numpy().ravel()
