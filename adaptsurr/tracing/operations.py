"""NumPy's equivalents of torch's operations, by torch's names and with torch's signatures.

The table is only for speed. An operation that is missing from it, or whose entry does not reproduce the recorded call,
is left to torch.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy import special

Operation = Callable[..., Any]

_SAME_NAME = (
    "ceil cos cosh exp exp2 expm1 floor fmod hypot isfinite isinf isnan log log10 log1p log2 logaddexp logical_and "
    "logical_not logical_or maximum minimum outer sign sin sinh sqrt square tan tanh where"
)
_INVERSES = "sin cos tan sinh cosh tanh tan2"  # torch's asin is NumPy's arcsin
_OPERATORS = "abs add and eq ge gt invert le lt matmul mod mul ne neg or pow sub truediv xor"


def _reflected(operation: Operation) -> Operation:
    return lambda right, left: operation(left, right)


def _reduction(function: np.ufunc) -> Operation:
    return lambda x, dim=None, keepdim=False: function.reduce(x, dim, keepdims=keepdim)


def _stack(tensors: Sequence[Any], dim: int = 0) -> Any:
    if dim == 0 or tensors[0].ndim == 0:
        return np.array(tensors)
    return np.array(tensors).T if tensors[0].ndim == 1 else np.stack(tensors, dim)


def _clamp(x: Any, min: Any = None, max: Any = None) -> Any:
    if min is not None:
        x = np.maximum(x, min)
    return x if max is None else np.minimum(x, max)


def _diff(x: Any, n: int = 1, dim: int = -1, prepend: Any = None, append: Any = None) -> Any:
    if prepend is not None or append is not None:
        x = np.concatenate([part for part in (prepend, x, append) if part is not None], dim)
    return x[1:] - x[:-1] if n == x.ndim == 1 else np.diff(x, n, dim)


def _nan_to_num(x: Any, nan: float = 0.0, posinf: float | None = None, neginf: float | None = None) -> Any:
    return x if np.isfinite(x).all() else np.nan_to_num(x, nan=nan, posinf=posinf, neginf=neginf)


def _norm(x: Any, p: Any = "fro", dim: Any = None, keepdim: bool = False, dtype: None = None, out: None = None) -> Any:
    if p not in ("fro", 2):
        raise NotImplementedError
    return np.sqrt((x * x).sum(dim, keepdims=keepdim))


def _distances(a: Any, b: Any, p: float = 2.0, compute_mode: str = "") -> Any:
    return _norm(a[..., None, :] - b[..., None, :, :], p, -1)


def _searchsorted(edges: Any, values: Any, right: bool = False) -> Any:
    (row,) = np.atleast_2d(edges)
    return row.searchsorted(values, "right" if right else "left")


def _piecewise_linear(t: Any, times: Any, table: Any) -> Any:
    """A `Control` at one time. For several, `max` raises, and the operation is left to torch."""
    row = table[max(times.searchsorted(t, "right") - 1, 0)]
    first_slope = 1 + len(row) // 2
    return row[1:first_slope] + row[first_slope:] * max(t - row[0], 0.0)


def _extreme(of_all: np.ufunc) -> Operation:
    """torch's max and min take one tensor or two. With a dimension they also give indices, and are left to torch."""
    return lambda x, other=None: of_all.reduce(x, None) if other is None else of_all(x, other)


OPERATIONS: dict[str, Operation] = {
    **{name: getattr(np, name) for name in _SAME_NAME.split()},
    **{f"{start}{name}": getattr(np, f"arc{name}") for name in _INVERSES.split() for start in ("a", "arc")},
    **{name: getattr(operator, f"__{name}__") for name in _OPERATORS.split()},
    **{f"r{name}": _reflected(getattr(operator, name)) for name in ("add", "matmul", "mul", "pow", "sub", "truediv")},
    "div": operator.truediv,
    "rdiv": _reflected(operator.truediv),
    "remainder": operator.mod,
    "dot": operator.matmul,
    "getitem": operator.getitem,
    "T": lambda x: x.T,
    "mT": lambda x: x.swapaxes(-1, -2),
    "transpose": lambda x, first, second: x.swapaxes(first, second),
    "permute": lambda x, *dims: x.transpose(*dims),
    "unbind": lambda x, dim=0: tuple(x if dim == 0 else np.moveaxis(x, dim, 0)),
    "stack": _stack,
    "cat": lambda tensors, dim=0: np.concatenate(tensors, dim),
    "diff": _diff,
    "cumsum": lambda x, dim: x.cumsum(dim),
    "sum": _reduction(np.add),
    "prod": _reduction(np.multiply),
    "amax": _reduction(np.maximum),
    "amin": _reduction(np.minimum),
    "any": _reduction(np.logical_or),
    "all": _reduction(np.logical_and),
    "mean": lambda x, dim=None, keepdim=False: x.mean(dim, keepdims=keepdim),
    "argmin": lambda x, dim=None: x.argmin(dim),
    "max": _extreme(np.maximum),
    "min": _extreme(np.minimum),
    "norm": _norm,
    "cdist": _distances,
    "searchsorted": _searchsorted,
    "piecewise_linear": _piecewise_linear,
    "clamp": _clamp,
    "clip": _clamp,
    "relu": lambda x, inplace=False: np.maximum(x, 0.0),
    "nan_to_num": _nan_to_num,
    "addcmul": lambda x, a, b: x + a * b,
    "addmm": lambda x, a, b: x + a @ b,
    "lerp": lambda start, end, weight: start + weight * (end - start),
    "linear": lambda x, weight, bias: x @ weight.T + bias,
    "reciprocal": lambda x: 1.0 / x,
    "rsqrt": lambda x: 1.0 / np.sqrt(x),
    "sigmoid": special.expit,
    "erf": special.erf,
    "double": lambda x: x.astype(np.float64),
}
