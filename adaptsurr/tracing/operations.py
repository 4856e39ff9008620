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

# Functions that have the same name in NumPy.
_SAME_NAME = (
    "ceil cos cosh exp exp2 expm1 floor fmod hypot isfinite isinf isnan log log10 log1p log2 logaddexp logical_and "
    "logical_not logical_or maximum minimum outer sign sin sinh sqrt square tan tanh where"
)
# Functions whose inverse has two names in torch, such as asin and arcsin. NumPy has the second.
_INVERTED = "sin cos tan sinh cosh tanh tan2"
# Python's operators, and those of them that torch also has with the operands swapped, as rsub for `1 - x`.
_OPERATORS = "abs add and eq ge gt invert le lt matmul mod mul ne neg or pow sub truediv xor"
_REFLECTED_OPERATORS = "add matmul mul pow sub truediv"


def reflected(operation: Operation) -> Operation:
    """Return a binary operation with its operands swapped."""
    return lambda right, left: operation(left, right)


def _reduction(function: np.ufunc) -> Operation:
    return lambda x, dim=None, keepdim=False: function.reduce(x, dim, keepdims=keepdim)


def _stack(tensors: Sequence[Any], dim: int = 0) -> Any:
    """Stack with np.array where that gives the same, since np.stack is much slower on a few numbers."""
    if dim == 0 or tensors[0].ndim == 0:
        return np.array(tensors)
    if tensors[0].ndim == 1:
        return np.array(tensors).T
    return np.stack(tensors, dim)


def _clamp(x: Any, min: Any = None, max: Any = None) -> Any:
    if min is not None:
        x = np.maximum(x, min)
    if max is not None:
        x = np.minimum(x, max)
    return x


def _diff(x: Any, n: int = 1, dim: int = -1, prepend: Any = None, append: Any = None) -> Any:
    if prepend is not None or append is not None:
        x = np.concatenate([part for part in (prepend, x, append) if part is not None], dim)
    if n == 1 and x.ndim == 1:  # the usual case, without np.diff's overhead
        return x[1:] - x[:-1]
    return np.diff(x, n, dim)


def _nan_to_num(x: Any, nan: float = 0.0, posinf: float | None = None, neginf: float | None = None) -> Any:
    if np.isfinite(x).all():  # the usual case, without np.nan_to_num's overhead
        return x
    return np.nan_to_num(x, nan=nan, posinf=posinf, neginf=neginf)


def _norm(x: Any, p: Any = "fro", dim: Any = None, keepdim: bool = False, dtype: None = None, out: None = None) -> Any:
    """Return the Euclidean norm. Any other is left to torch."""
    if p not in ("fro", 2):
        raise NotImplementedError
    return np.sqrt((x * x).sum(dim, keepdims=keepdim))


def _distances(a: Any, b: Any, p: float = 2.0, compute_mode: str = "") -> Any:
    differences = a[..., None, :] - b[..., None, :, :]
    return _norm(differences, p, dim=-1)


def _searchsorted(edges: Any, values: Any, right: bool = False) -> Any:
    """Search one row of edges. With several rows the unpacking raises, and the operation is left to torch."""
    (row,) = np.atleast_2d(edges)
    return row.searchsorted(values, "right" if right else "left")


def _piecewise_linear(t: Any, times: Any, table: Any) -> Any:
    """Evaluate a `Control` at one time. For several, `max` raises, and the operation is left to torch.

    Each row of the table has a piece's start time, then its values, then as many slopes.
    """
    piece = max(times.searchsorted(t, "right") - 1, 0)
    row = table[piece]
    first_slope = 1 + len(row) // 2
    elapsed = max(t - row[0], 0.0)  # with the floor on `piece`, it holds the first value before the table starts
    return row[1:first_slope] + row[first_slope:] * elapsed


def _max_or_min(of_two: np.ufunc) -> Operation:
    """Return torch's max or min, of one whole tensor or of two.

    With a dimension they also give indices, and are left to torch.
    """
    return lambda x, other=None: of_two.reduce(x, None) if other is None else of_two(x, other)


OPERATIONS: dict[str, Operation] = {
    **{name: getattr(np, name) for name in _SAME_NAME.split()},
    **{f"a{name}": getattr(np, f"arc{name}") for name in _INVERTED.split()},
    **{f"arc{name}": getattr(np, f"arc{name}") for name in _INVERTED.split()},
    **{name: getattr(operator, f"__{name}__") for name in _OPERATORS.split()},
    **{f"r{name}": reflected(getattr(operator, name)) for name in _REFLECTED_OPERATORS.split()},
    "div": operator.truediv,
    "rdiv": reflected(operator.truediv),
    "remainder": operator.mod,
    "dot": operator.matmul,
    # Indexing and rearranging
    "getitem": operator.getitem,
    "T": lambda x: x.T,
    "mT": lambda x: x.swapaxes(-1, -2),
    "transpose": lambda x, first, second: x.swapaxes(first, second),
    "permute": lambda x, *dims: x.transpose(*dims),
    "unbind": lambda x, dim=0: tuple(x if dim == 0 else np.moveaxis(x, dim, 0)),
    "stack": _stack,
    "cat": lambda tensors, dim=0: np.concatenate(tensors, dim),
    # Along an axis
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
    "max": _max_or_min(np.maximum),
    "min": _max_or_min(np.minimum),
    "norm": _norm,
    "cdist": _distances,
    # Tables
    "searchsorted": _searchsorted,
    "piecewise_linear": _piecewise_linear,
    # Elementwise functions, and fused arithmetic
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
