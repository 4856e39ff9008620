"""torch's operations on arrays of symbols, so that a recording can be written out scalar by scalar."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from adaptsurr.tracing.operations import OPERATIONS, Operation, reflected
from adaptsurr.tracing.symbols import RULES, Listing, n_arguments

# These only rearrange, add and multiply, so their entries in `OPERATIONS` work on arrays of any objects.
_GENERIC = "getitem T mT transpose permute unbind cat diff cumsum sum prod dot matmul rmatmul outer addmm linear"
# torch's other names for some of the `RULES`, and its names for them with the operands swapped.
_SYNONYMS = {"div": "truediv", "remainder": "mod", "arcsin": "asin", "arccos": "acos", "arctan": "atan"}
_REFLECTED = {"radd": "add", "rsub": "sub", "rmul": "mul", "rdiv": "truediv", "rtruediv": "truediv", "rpow": "pow"}


def symbolic_operations(listing: Listing) -> dict[str, Operation]:
    """Return operations by torch's names. Each writes its lines into the listing, and returns arrays of symbols."""
    rules = {name: _elementwise(partial(listing.apply, name), n_arguments(name)) for name in RULES}

    def clamp(x: Any, min: Any = None, max: Any = None) -> Any:
        if min is not None:
            x = rules["clamp_min"](x, min)
        if max is not None:
            x = rules["clamp_max"](x, max)
        return x

    def norm(x: Any, p: Any = "fro", dim: Any = None, keepdim: bool = False, **_: None) -> Any:
        # `p` needs no check: the recorder first tries NumPy's `norm`, which refuses all but the Euclidean one.
        squares = rules["square"](x)
        return rules["root_of_squares"](np.sum(squares, dim, keepdims=keepdim))

    def mean(x: Any, dim: Any = None, keepdim: bool = False) -> Any:
        total = _as_objects(x.sum(dim, keepdims=keepdim))
        count = x.size // total.size
        return rules["truediv"](total, count)

    operations: dict[str, Operation] = {
        **rules,
        **{name: OPERATIONS[name] for name in _GENERIC.split()},
        **{name: rules[rule] for name, rule in _SYNONYMS.items()},
        **{name: reflected(rules[rule]) for name, rule in _REFLECTED.items()},
        "stack": lambda tensors, dim=0: np.stack(tensors, dim),
        "where": _elementwise(listing.where, n_operands=3),
        "reciprocal": partial(rules["truediv"], 1.0),
        "relu": lambda x, inplace=False: rules["relu"](x),
        "max": rules["maximum"],  # of two tensors. With one it raises, and the function is left to torch
        "min": rules["minimum"],
        "clamp": clamp,
        "clip": clamp,
        "norm": norm,
        "mean": mean,
    }
    return {name: partial(_call_for_arrays, operation) for name, operation in operations.items()}


def _elementwise(on_scalars: Operation, n_operands: int) -> Operation:
    """Extend an operation on scalars to arrays of objects, with NumPy's broadcasting."""
    return np.frompyfunc(on_scalars, n_operands, 1)


def _call_for_arrays(operation: Operation, /, *args: Any, **kwargs: Any) -> Any:
    """Call an operation, and return its result as an array or a tuple of arrays.

    NumPy gives a bare object for a result without axes, which could be neither indexed nor reshaped.
    """
    result = operation(*args, **kwargs)
    return tuple(map(_as_objects, result)) if isinstance(result, tuple) else _as_objects(result)


def _as_objects(value: Any) -> np.ndarray:
    return np.asarray(value, dtype=object)
