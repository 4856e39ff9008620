"""Optional packages that some problems and executors need."""

from importlib import import_module
from typing import Any

from adaptsurr.errors import InputError


def require(module: str, extra: str) -> Any:
    """Import a module, or raise an InputError that tells the user to install the `extra` that brings it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise InputError(
            f'This needs the package {module}. In your clone of adaptsurr, run: pip install ".[{extra}]"'
        ) from error
