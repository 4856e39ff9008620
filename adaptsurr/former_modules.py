"""Lets pickles of earlier releases find the classes that have moved since.

MLflow keeps a model that holds a user's code as a pickle, which names each class by the module that it was in.
"""

from __future__ import annotations

import sys
from importlib import import_module
from types import ModuleType
from typing import Any

# For each module that is gone, where its classes are now: (module, name), by their former names.
_MOVED = {
    "_functions": {
        "Function": ("derivatives.function", "Function"),
    },
    "_numpy_functions": {
        "EitherFunction": ("derivatives.numpy_function", "EitherFunction"),
        "NumpyFunction": ("derivatives.numpy_function", "NumpyFunction"),
    },
    "model": {
        "Approximation": ("surrogates.interface", "Approximation"),
        "Checked": ("surrogates.interface", "CheckedModel"),
    },
    "refinement.calibration": {"CalibratedModel": ("fitting.calibrated_model", "CalibratedModel")},
    "surrogates.pieces": {"PiecewiseModel": ("fitting.pieces", "PiecewiseModel")},
}


class _FormerModule(ModuleType):
    """Stands in for a module that is gone. It imports nothing until one of its classes is asked for."""

    def __getattr__(self, name: str) -> Any:
        classes = _MOVED[self.__name__.removeprefix("adaptsurr.")]
        if name not in classes:
            raise AttributeError(f"module {self.__name__!r} has no attribute {name!r}")
        module, new_name = classes[name]
        return getattr(import_module(f"adaptsurr.{module}"), new_name)


def register_former_modules() -> None:
    for module in _MOVED:
        sys.modules.setdefault(f"adaptsurr.{module}", _FormerModule(f"adaptsurr.{module}"))
