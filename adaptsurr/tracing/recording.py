"""Records one call of a torch function as the source of a NumPy function. The package's docstring has an example.

A tensor *varies* if it depends on the recorded function's arguments. Each one that does gets a variable v1, v2, ... in
the source. Everything else, the operations included, becomes a constant c0, c1, ... in the function's namespace.

Within this module, NotImplementedError means that the function cannot be recorded.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from adaptsurr.tracing.operations import OPERATIONS, Operation

# NumPy's result may differ from torch's by this share of the size of the result and the arguments. That allows for
# sums in another order, while an operation with another meaning differs by far more.
_ROUNDING = 1e-11

# The operations that are treated specially, by torch's names without their underscores.
_USE_ONLY_THE_SHAPE = {"new_tensor", "new_zeros", "new_ones", "new_full", "zeros_like", "ones_like", "full_like"}
_DESCRIBE_A_TENSOR = {"shape", "size", "dim", "ndim", "numel", "len", "dtype", "device", "requires_grad"}
_COPIES = {"clone", "detach", "contiguous", "as_tensor", "to", "double", "expand", "expand_as"}
_RESHAPES = {"reshape", "view", "flatten", "unflatten", "squeeze", "unsqueeze", "atleast_1d"}
_TO_PYTHON_SCALAR = {"bool", "int", "index", "item"}  # as an `if` or a list's index does
_SHAPED_BY_VALUES = {"nonzero", "argwhere", "unique", "masked_select", "repeat_interleave", "bincount"}
_IN_PLACE = {"setitem", "iadd", "isub", "imul", "idiv", "itruediv", "ipow", "iand", "ior"}


def record(
    function: Callable[..., Tensor], arguments: Sequence[Tensor], substitutes: Mapping[str, Operation] | None = None
) -> Operation | None:
    """Call a torch function, and return a NumPy function that repeats its operations, or None if there can be none.

    The NumPy function returns None in turn where an `if` on its values goes the other way than in the recorded call.

    Args:
        function: What to record.
        arguments: The point at which to call it.
        substitutes: Operations by torch's names, to be called in place of NumPy's. The function may then have no `if`,
            and no operation that is not among them.
    """
    recorder = _Recorder(arguments) if substitutes is None else _SubstitutingRecorder(arguments, substitutes)
    with torch.no_grad(), np.errstate(all="ignore"), recorder:
        result = function(*arguments)
    return recorder.compiled(result) if recorder.complete else None


def as_numpy(value: Any) -> Any:
    """Turn tensors into arrays, also within lists and tuples. One without axes becomes a scalar, which is faster."""
    if isinstance(value, Tensor):
        return value.detach().numpy()[()]
    if isinstance(value, list):
        return list(map(as_numpy, value))
    if isinstance(value, tuple):
        return tuple(map(as_numpy, value))
    return value


def as_torch(value: Any) -> Any:
    """Copy NumPy's arrays and scalars into tensors, also within lists and tuples."""
    if isinstance(value, np.ndarray | np.generic):
        return torch.from_numpy(np.array(value))
    if isinstance(value, list | tuple):
        return type(value)(map(as_torch, value))
    return value


class _Call(NamedTuple):
    """One call into torch, with its result."""

    function: Any
    full_name: str  # such as "__add__", "add" or "add_"
    name: str  # without the underscores: "add" for all three
    args: Sequence[Any]
    kwargs: dict[str, Any]
    result: Any


class _Recorder(TorchFunctionMode):
    """Sees each call into torch, and writes a line for those whose result varies.

    Attributes:
        complete: Whether every such call so far could be written down.
    """

    def __init__(self, arguments: Sequence[Tensor]) -> None:
        super().__init__()
        self.complete = True
        self._variables: dict[int, str] = {}  # the name of each tensor that varies, by its id
        self._tensors: list[Tensor] = []  # kept alive, so that no id is used twice
        self._namespace: dict[str, Any] = {}
        parameters = ", ".join(map(self._new_variable, arguments))
        self._lines = [f"def traced({parameters}):"]

    def compiled(self, result: Tensor) -> Operation:
        """Return the function that the lines so far make, with `result` as its value."""
        source = "\n    ".join([*self._lines, f"return {self._expression(result)}"])
        exec(compile(source, "<traced>", "exec"), self._namespace)
        return self._namespace["traced"]

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        result = func(*args, **kwargs)

        is_property = func.__name__ == "__get__"  # such as x.T
        full_name = func.__self__.__name__ if is_property else func.__name__
        name = full_name.strip("_")
        if not self.complete or name in _DESCRIBE_A_TENSOR:
            return result

        # For these, it does not matter whether the first argument varies.
        operands = args[1:] if full_name in _USE_ONLY_THE_SHAPE else args
        if self._varies([operands, list(kwargs.values())]):
            try:
                self._write(_Call(func, full_name, name, args, kwargs, result))
            except (NotImplementedError, RuntimeError, TypeError):  # torch's too, for a tensor that is no plain array
                self.complete = False
        return result

    def _write(self, call: _Call) -> None:
        """Write the line that repeats a call, if it needs one."""
        if _writes_in_place(call) or self._shape_depends_on_values(call):
            raise NotImplementedError
        result = call.result
        if call.name in _TO_PYTHON_SCALAR and not call.args[0].is_floating_point():
            self._write_guard(call.args[0], int(result))
        elif not _is_only_tensors(result):  # the values have left torch, as through float()
            raise NotImplementedError
        elif call.name in _COPIES | _RESHAPES and _have_same_shape_and_type(result, call.args[0]):
            self._alias(result, call.args[0])
        elif call.name in _RESHAPES and isinstance(result, Tensor) and result.dtype == call.args[0].dtype:
            self._assign(result, f"{self._expression(call.args[0])}.reshape({tuple(result.shape)})")
        else:
            self._write_operation(call)

    def _write_guard(self, condition: Tensor, recorded_value: int) -> None:
        """Make the function give up where a condition or an index differs from that of the recorded call."""
        self._lines.append(f"if {self._expression(condition)} != {recorded_value}: return None")

    def _write_operation(self, call: _Call) -> None:
        operation = self._constant(self._operation_for(call))
        positional = [self._expression(value) for value in call.args]
        keywords = [f"{key}={self._expression(value)}" for key, value in call.kwargs.items()]
        self._assign(call.result, f"{operation}({', '.join(positional + keywords)})")

    def _operation_for(self, call: _Call) -> Operation:
        """Return NumPy's equivalent of a call, or else torch's own operation with conversions around it."""
        if _numpy_reproduces(call):
            return OPERATIONS[call.name]
        return _on_numpy_values(call.function)

    def _shape_depends_on_values(self, call: _Call) -> bool:
        if call.name == "getitem":
            masks = [index for index in _tensors_in(call.args[1]) if index.dtype == torch.bool]
            return self._varies(masks)
        if call.name == "where":
            return len(call.args) == 1  # it is `nonzero` then
        return call.name in _SHAPED_BY_VALUES

    def _varies(self, value: Any) -> bool:
        return any(id(tensor) in self._variables for tensor in _tensors_in(value))

    def _expression(self, value: Any) -> str:
        """Return the source for a value: a constant, a variable, or a list or tuple of them."""
        if not self._varies(value):
            return self._constant(as_numpy(value))
        if isinstance(value, Tensor):
            return self._variables[id(value)]
        if isinstance(value, slice):  # whose ends vary, and so the result's shape would
            raise NotImplementedError
        items = "".join(f"{self._expression(item)}, " for item in value)
        return f"[{items}]" if isinstance(value, list) else f"({items})"

    def _assign(self, result: Any, expression: str) -> None:
        """Write a line that gives the result, or each tensor of it, a new variable."""
        if isinstance(result, Tensor):
            targets = self._new_variable(result)
        else:
            targets = "".join(f"{self._new_variable(tensor)}, " for tensor in result)
        self._lines.append(f"{targets} = {expression}")

    def _alias(self, copy: Tensor, original: Tensor) -> None:
        """Let a copy share its original's variable. That is safe, since nothing is written in place."""
        if self._varies(original):
            self._tensors.append(copy)
            self._variables[id(copy)] = self._variables[id(original)]

    def _new_variable(self, tensor: Tensor) -> str:
        self._tensors.append(tensor)
        name = f"v{len(self._tensors)}"
        self._variables[id(tensor)] = name
        return name

    def _constant(self, value: Any) -> str:
        name = f"c{len(self._namespace)}"
        self._namespace[name] = value
        return name


class _SubstitutingRecorder(_Recorder):
    """Records calls of substitutes for NumPy's operations. They work on symbols, which torch and `if` cannot take."""

    def __init__(self, arguments: Sequence[Tensor], substitutes: Mapping[str, Operation]) -> None:
        super().__init__(arguments)
        self._substitutes = substitutes

    def _write_guard(self, condition: Tensor, recorded_value: int) -> None:
        raise NotImplementedError

    def _operation_for(self, call: _Call) -> Operation:
        """Return the substitute. NumPy's operation must reproduce the call, to show that it has the usual meaning."""
        if call.name not in self._substitutes or not _numpy_reproduces(call):
            raise NotImplementedError
        return self._substitutes[call.name]


def _writes_in_place(call: _Call) -> bool:
    by_name = call.name in _IN_PLACE or call.full_name == f"{call.name}_"
    by_keyword = call.kwargs.get("out") is not None or bool(call.kwargs.get("inplace"))
    return by_name or by_keyword


def _numpy_reproduces(call: _Call) -> bool:
    """Return whether `OPERATIONS` has an entry that takes the call's arguments and gives torch's result."""
    if call.name not in OPERATIONS:
        return False
    args = as_numpy(list(call.args))
    with suppress(Exception):  # as for a keyword that NumPy lacks
        kwargs = {key: as_numpy(value) for key, value in call.kwargs.items()}
        found = OPERATIONS[call.name](*args, **kwargs)
        return _agree(found, as_numpy(call.result), args)
    return False


def _agree(found: Any, expected: Any, arguments: list[Any]) -> bool:
    """Return whether two results of an operation have the same shape and type, and the same values to rounding."""
    if isinstance(expected, tuple):
        pairs = zip(found, expected, strict=True)
        return isinstance(found, tuple) and all(_agree(*pair, arguments) for pair in pairs)
    if found.shape != expected.shape or found.dtype != expected.dtype:
        return False
    if found.tobytes() == expected.tobytes():
        return True
    # A sum of products may cancel, and its rounding is then relative to the products, not to the result.
    sizes = [np.abs(argument).max() for argument in arguments if isinstance(argument, np.ndarray)]
    largest_product = math.prod(sizes) if sizes else 0
    # The tolerance must be finite, also where the result or an argument is not.
    allowed = np.nan_to_num(_ROUNDING * (np.abs(expected) + largest_product))
    return bool(np.isclose(found, expected, rtol=0, atol=allowed, equal_nan=True).all())


def _on_numpy_values(torch_function: Any) -> Operation:
    """Wrap a torch function so that it takes and returns NumPy values."""

    def operation(*args: Any, **kwargs: Any) -> Any:
        torch_kwargs = {key: as_torch(value) for key, value in kwargs.items()}
        return as_numpy(torch_function(*as_torch(args), **torch_kwargs))

    return operation


def _have_same_shape_and_type(first: Any, second: Any) -> bool:
    if not isinstance(first, Tensor) or not isinstance(second, Tensor):
        return False
    return first.shape == second.shape and first.dtype == second.dtype


def _is_only_tensors(result: Any) -> bool:
    if isinstance(result, list | tuple):
        return len(result) > 0 and all(isinstance(item, Tensor) for item in result)
    return isinstance(result, Tensor)


def _tensors_in(value: Any) -> Iterator[Tensor]:
    """Yield every tensor within nested lists, tuples and slices."""
    if isinstance(value, Tensor):
        yield value
    elif isinstance(value, list | tuple):
        for item in value:
            yield from _tensors_in(item)
    elif isinstance(value, slice):
        yield from _tensors_in([value.start, value.stop, value.step])
