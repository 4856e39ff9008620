"""The libraries that a problem's functions may be written for: the choices of `Problem.arrays`."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch

from adaptsurr.derivatives.function import Function
from adaptsurr.derivatives.numpy_function import NumpyFunction
from adaptsurr.errors import unknown_name


class ArrayLibrary(NamedTuple):
    """What differs between functions that are written for torch and for NumPy."""

    as_function: Callable[[str, Callable[..., Any]], Function]  # from a name and a callable
    concatenate: Callable[[list[Any]], Any]


def _torch_function(name: str, function: Callable[..., Any]) -> Function:
    wrapped = Function(name, function)
    wrapped.advice = ' If it is written for NumPy or SciPy, give the Problem arrays="numpy".'
    return wrapped


_LIBRARIES = {
    "torch": ArrayLibrary(_torch_function, torch.cat),
    "numpy": ArrayLibrary(NumpyFunction, np.concatenate),
}


def array_library(name: Any) -> ArrayLibrary:
    """Return the library that a Problem's `arrays` names, or raise an InputError."""
    if not isinstance(name, str) or name not in _LIBRARIES:
        raise unknown_name("arrays", name, _LIBRARIES)
    return _LIBRARIES[name]
