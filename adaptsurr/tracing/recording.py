"""One call of a function that is written in torch, written down as a function of NumPy arrays."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from adaptsurr.tracing.operations import OPERATIONS, Operation

_ROUNDING = 1e-11  # beside the size of an operation's arguments, by which NumPy's result may differ from torch's
# Operations that do not read their first argument's values, that only copy them, or that only rearrange them.
_FROM_THE_SHAPE = {"new_tensor", "new_zeros", "new_ones", "new_full", "zeros_like", "ones_like", "full_like"}
_ABOUT_THE_SHAPE = {"shape", "size", "dim", "ndim", "numel", "len", "dtype", "device", "requires_grad"}
_COPIES = {"clone", "detach", "contiguous", "as_tensor", "to", "double", "expand", "expand_as"}
_RESHAPES = {"reshape", "view", "flatten", "unflatten", "squeeze", "unsqueeze", "atleast_1d"}
_BRANCHES = {"bool", "int", "index", "item"}
_SHAPED_BY_VALUES = {"nonzero", "argwhere", "unique", "masked_select", "repeat_interleave", "bincount"}
_IN_PLACE = {"setitem", "iadd", "isub", "imul", "idiv", "itruediv", "ipow", "iand", "ior"}


def record(
    function: Callable[..., Tensor], arguments: Sequence[Tensor], substitutes: Mapping[str, Operation] | None = None
) -> Operation | None:
    """The NumPy function, or None if this one cannot be written down.

    That function returns None in turn where an `if` on its values goes the other way than in the recorded call.
    With `substitutes`, it calls those in place of NumPy's operations, and may have no `if` and nothing left to torch.
    """
    recorder = _Recorder(arguments, substitutes)
    with torch.no_grad(), np.errstate(all="ignore"), recorder:
        result = function(*arguments)
    return recorder.function(result) if recorder.complete else None


def as_numpy(value: Any) -> Any:
    """Tensors become arrays, also within lists and tuples. One without axes becomes a scalar, which is faster."""
    if isinstance(value, Tensor):
        return value.detach().numpy()[()]
    if isinstance(value, list | tuple):
        return (list if isinstance(value, list) else tuple)(map(as_numpy, value))
    return value


def as_torch(value: Any) -> Any:
    """The way back, with copies."""
    if isinstance(value, np.ndarray | np.generic):
        return torch.from_numpy(np.array(value))
    if isinstance(value, list | tuple):
        return type(value)(map(as_torch, value))
    return value


class _Recorder(TorchFunctionMode):
    """Sees each call into torch, and writes a line for those whose result depends on the function's arguments.

    The lines hold nothing but names of its own making. Operations and constants are in the function's namespace.
    """

    def __init__(self, arguments: Sequence[Tensor], substitutes: Mapping[str, Operation] | None) -> None:
        super().__init__()
        self._substitutes = substitutes
        self.complete = True
        self._variables: dict[int, str] = {}  # by the tensor's id
        self._tensors: list[Tensor] = []  # kept alive, so that no id is used twice
        self._namespace: dict[str, Any] = {}
        self._lines = [f"def traced({', '.join(map(self._new_variable, arguments))}):"]

    def function(self, result: Tensor) -> Operation:
        source = "\n    ".join([*self._lines, f"return {self._expression(result)}"])
        exec(compile(source, "<traced>", "exec"), self._namespace)
        return self._namespace["traced"]

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        result = func(*args, **kwargs)
        name = func.__self__.__name__ if func.__name__ == "__get__" else func.__name__
        read = args[1:] if name in _FROM_THE_SHAPE else args
        if self.complete and name.strip("_") not in _ABOUT_THE_SHAPE and self._varies([read, list(kwargs.values())]):
            try:
                self._write(func, name, args, kwargs, result)
            except (NotImplementedError, RuntimeError, TypeError):  # torch's, for a tensor that is no plain array
                self.complete = False
        return result

    def _write(self, func: Any, full_name: str, args: Sequence[Any], kwargs: dict[str, Any], result: Any) -> None:
        name = full_name.strip("_")
        if self._cannot_be_repeated(full_name, args, kwargs):
            raise NotImplementedError
        if name in _BRANCHES and not args[0].is_floating_point() and self._substitutes is None:
            self._lines.append(f"if {self._expression(args[0])} != {int(result)}: return None")
        elif not _only_tensors(result):  # the values have left torch, as through float()
            raise NotImplementedError
        elif name in _COPIES | _RESHAPES and self._is_like(result, args[0]):
            self._alias(result, args[0])
        elif name in _RESHAPES and isinstance(result, Tensor) and result.dtype == args[0].dtype:
            self._assign(result, f"{self._expression(args[0])}.reshape({tuple(result.shape)})")
        else:
            operation = self._operation(func, name, _equivalent(name, args, kwargs, result))
            keywords = [f"{key}={self._expression(value)}" for key, value in kwargs.items()]
            self._assign(result, f"{self._constant(operation)}({', '.join([*map(self._expression, args), *keywords])})")

    def _operation(self, func: Any, name: str, equivalent: Operation | None) -> Operation:
        if self._substitutes is None:
            return equivalent or _left_to_torch(func)
        if equivalent is None or name not in self._substitutes:
            raise NotImplementedError
        return self._substitutes[name]

    def _cannot_be_repeated(self, full_name: str, args: Sequence[Any], kwargs: dict[str, Any]) -> bool:
        """Whether it writes into a tensor, or gives a result whose shape depends on the values."""
        name = full_name.strip("_")
        in_place = (
            name in _IN_PLACE or full_name == f"{name}_" or kwargs.get("out") is not None or kwargs.get("inplace")
        )
        masked = name == "getitem" and any(t.dtype == torch.bool and self._varies(t) for t in _tensors_in(args[1]))
        return bool(in_place or masked or name in _SHAPED_BY_VALUES or (name == "where" and len(args) == 1))

    def _is_like(self, result: Any, original: Any) -> bool:
        both = isinstance(result, Tensor) and isinstance(original, Tensor)
        return both and (result.shape, result.dtype) == (original.shape, original.dtype)

    def _varies(self, value: Any) -> bool:
        return any(id(tensor) in self._variables for tensor in _tensors_in(value))

    def _expression(self, value: Any) -> str:
        if not self._varies(value):
            return self._constant(as_numpy(value))
        if isinstance(value, Tensor):
            return self._variables[id(value)]
        if isinstance(value, slice):
            raise NotImplementedError
        items = "".join(f"{self._expression(item)}, " for item in value)
        return f"[{items}]" if isinstance(value, list) else f"({items})"

    def _assign(self, result: Any, expression: str) -> None:
        if isinstance(result, Tensor):
            targets = self._new_variable(result)
        else:
            targets = "".join(f"{self._new_variable(tensor)}, " for tensor in result)
        self._lines.append(f"{targets} = {expression}")

    def _alias(self, result: Tensor, original: Tensor) -> None:
        if self._varies(original):
            self._tensors.append(result)
            self._variables[id(result)] = self._variables[id(original)]

    def _new_variable(self, tensor: Tensor) -> str:
        self._tensors.append(tensor)
        self._variables[id(tensor)] = f"v{len(self._tensors)}"
        return self._variables[id(tensor)]

    def _constant(self, value: Any) -> str:
        name = f"c{len(self._namespace)}"
        self._namespace[name] = value
        return name


def _equivalent(name: str, args: Sequence[Any], kwargs: dict[str, Any], result: Any) -> Operation | None:
    """NumPy's operation, if it takes these arguments and gives torch's result."""
    if name in OPERATIONS:
        arrays = as_numpy(list(args))
        with suppress(Exception):  # as for a keyword that NumPy lacks
            value = OPERATIONS[name](*arrays, **{key: as_numpy(item) for key, item in kwargs.items()})
            if _agree(value, as_numpy(result), arrays):
                return OPERATIONS[name]
    return None


def _agree(value: Any, expected: Any, arguments: list[Any]) -> bool:
    if isinstance(expected, tuple):
        pairs = zip(value, expected, strict=True)
        return isinstance(value, tuple) and all(_agree(*pair, arguments) for pair in pairs)
    if (value.shape, value.dtype) != (expected.shape, expected.dtype):
        return False
    if value.tobytes() == expected.tobytes():
        return True
    sizes = [np.abs(argument).max() for argument in arguments if isinstance(argument, np.ndarray)]
    rounding = _ROUNDING * (np.abs(expected) + math.prod(sizes) * bool(sizes))
    return bool(np.isclose(value, expected, 0, np.nan_to_num(rounding), equal_nan=True).all())


def _left_to_torch(func: Any) -> Operation:
    return lambda *args, **kwargs: as_numpy(func(*as_torch(args), **{k: as_torch(v) for k, v in kwargs.items()}))


def _only_tensors(result: Any) -> bool:
    if isinstance(result, list | tuple):
        return len(result) > 0 and all(isinstance(item, Tensor) for item in result)
    return isinstance(result, Tensor)


def _tensors_in(value: Any) -> Iterator[Tensor]:
    if isinstance(value, Tensor):
        yield value
    elif isinstance(value, list | tuple):
        for item in value:
            yield from _tensors_in(item)
    elif isinstance(value, slice):
        yield from _tensors_in([value.start, value.stop, value.step])
