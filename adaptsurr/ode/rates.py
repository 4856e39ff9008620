"""The right-hand side as a stepper calls it: at one time, in NumPy, and as cheaply as can be."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any
from weakref import WeakKeyDictionary, proxy

import numpy as np
import torch
from torch import Tensor

from adaptsurr.basics.tensors import F64, slices_of
from adaptsurr.derivatives.function import Function
from adaptsurr.derivatives.numpy_function import NumpyFunction
from adaptsurr.ode.system import OdeSystem
from adaptsurr.tracing.recording import as_numpy, as_torch
from adaptsurr.tracing.traced import Traced

Rates = Callable[[float, np.ndarray], np.ndarray]
"""f(t, x), with the members' states end to end: (n_s · n_x,) -> (n_s · n_x,)."""

_traces: WeakKeyDictionary[Function, Traced] = WeakKeyDictionary()


def rates_of(system: OdeSystem) -> Rates:
    if system.n_s > 1:  # a batch in torch costs little more than one member
        return partial(_of_ensemble, system)
    inputs = [at_one_point(term.inputs) for term in system.form.terms]
    outputs = Traced(partial(_outputs, system))
    dynamics = at_one_point(system.form.dynamics)
    terms = slices_of(system.surrogates.g_sizes)

    def of_one_term(t: float, x: np.ndarray) -> np.ndarray:
        t = np.float64(t)
        return dynamics(t, x, outputs(t, inputs[0](t, x)))

    def of_several_terms(t: float, x: np.ndarray) -> np.ndarray:
        t = np.float64(t)
        g = outputs(t, np.concatenate([term_inputs(t, x) for term_inputs in inputs]))
        return dynamics(t, x, *(g[term] for term in terms))

    return of_one_term if len(terms) == 1 else of_several_terms


def at_one_point(function: Function) -> Callable[..., np.ndarray]:
    """A user's function of NumPy values, with a flat result. It is recorded once for all the solves of a problem."""
    if isinstance(function, NumpyFunction):
        return function.tried_in_numpy
    if not function.by_autograd:  # it leaves torch, or draws random numbers
        return lambda *point: as_numpy(_flat(function, *as_torch(point)))
    if function not in _traces:
        _traces[function] = Traced(partial(_flat, proxy(function)))
    return _traces[function]


def _flat(function: Any, *point: Tensor) -> Tensor:
    return function.tried(*point).detach().reshape(-1)


def _outputs(system: OdeSystem, t: Tensor, z: Tensor) -> Tensor:
    """ĝ, with a replay's offset: (), (Z,) -> (G,)."""
    g = system.surrogates.predict(z)
    if system.offset is None:
        return g
    gain, shift = system.offset(t.reshape(1), z[None])
    return (gain * g + shift)[0]


def _of_ensemble(system: OdeSystem, t: float, x: np.ndarray) -> np.ndarray:
    states = torch.tensor(x).reshape(system.n_s, -1)
    return system.rhs(torch.tensor(t, dtype=F64), states).numpy().ravel()
