"""torch's operations on arrays of symbols, so that a recording can be written out scalar by scalar."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from adaptsurr.tracing.operations import OPERATIONS, Operation
from adaptsurr.tracing.symbols import RULES, Listing

# These only rearrange, add and multiply, so NumPy's own work on any objects.
_GENERIC = "getitem T mT transpose permute unbind cat diff cumsum sum prod dot matmul rmatmul outer addmm linear"
_SYNONYMS = {"div": "truediv", "remainder": "mod", "arcsin": "asin", "arccos": "acos", "arctan": "atan"}
_REFLECTED = {"radd": "add", "rsub": "sub", "rmul": "mul", "rdiv": "truediv", "rtruediv": "truediv", "rpow": "pow"}


def symbolic_operations(listing: Listing) -> dict[str, Operation]:
    """By torch's names. Each writes its lines into the listing, and returns arrays of objects."""
    rules: dict[str, Any] = {
        name: np.frompyfunc(partial(listing.apply, name), 2 if "{1}" in value else 1, 1)
        for name, (value, *_) in RULES.items()
    }

    def clamp(x: Any, min: Any = None, max: Any = None) -> Any:
        if min is not None:
            x = rules["clamp_min"](x, min)
        return x if max is None else rules["clamp_max"](x, max)

    def norm(x: Any, p: Any = "fro", dim: Any = None, keepdim: bool = False, **_: None) -> Any:
        return rules["root_of_squares"](np.sum(rules["square"](x), dim, keepdims=keepdim))

    def mean(x: Any, dim: Any = None, keepdim: bool = False) -> Any:
        total = _as_objects(x.sum(dim, keepdims=keepdim))
        return rules["truediv"](total, x.size // total.size)

    operations: dict[str, Operation] = {
        **rules,
        **{name: OPERATIONS[name] for name in _GENERIC.split()},
        **{name: rules[rule] for name, rule in _SYNONYMS.items()},
        **{name: partial(_swapped, rules[rule]) for name, rule in _REFLECTED.items()},
        "stack": lambda tensors, dim=0: np.stack(tensors, dim),
        "where": np.frompyfunc(listing.where, 3, 1),
        "reciprocal": partial(rules["truediv"], 1.0),
        "relu": lambda x, inplace=False: rules["relu"](x),
        "max": rules["maximum"],
        "min": rules["minimum"],
        "clamp": clamp,
        "clip": clamp,
        "norm": norm,
        "mean": mean,
    }
    return {name: partial(_giving_arrays, operation) for name, operation in operations.items()}


def _swapped(operation: Operation, right: Any, left: Any) -> Any:
    return operation(left, right)


def _giving_arrays(operation: Operation, /, *args: Any, **kwargs: Any) -> Any:
    """NumPy gives a bare object for a result without axes, which could be neither indexed nor reshaped."""
    result = operation(*args, **kwargs)
    return tuple(map(_as_objects, result)) if isinstance(result, tuple) else _as_objects(result)


def _as_objects(value: Any) -> np.ndarray:
    return np.asarray(value, dtype=object)
