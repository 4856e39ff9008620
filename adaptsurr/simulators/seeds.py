"""The seeds that a random simulator is given."""

from __future__ import annotations

import inspect
import zlib
from collections.abc import Callable
from typing import Any

_MODULUS = 2**29 - 3  # a prime. Some generators, such as one of LAMMPS's, refuse seeds from 9e8 on
_STRIDE = 331_804_471  # the modulus over the golden ratio, since poor generators correlate neighbouring seeds


def seed_of_query(run_seed: int, term_name: str | None, row_id: int) -> int:
    """Return a positive seed that differs for each row of a store, and is the same whenever that row is asked."""
    offset = zlib.crc32(f"{run_seed} {term_name}".encode())
    return 1 + (offset + _STRIDE * row_id) % _MODULUS


def seed_parameter(truth: Callable[..., Any]) -> inspect.Parameter | None:
    """Return the simulator's parameter named seed, if it has one beside z that can be passed by name."""
    try:
        _, *after_z = inspect.signature(truth).parameters.values()
    except (TypeError, ValueError):  # some compiled functions have no signature
        return None
    by_name = (inspect.Parameter.POSITIONAL_OR_KEYWORD, inspect.Parameter.KEYWORD_ONLY)
    return next((each for each in after_z if each.name == "seed" and each.kind in by_name), None)


def needs_seed(truth: Callable[..., Any]) -> bool:
    """Say whether the simulator cannot be called without a seed. A default is kept unless g is random."""
    parameter = seed_parameter(truth)
    return getattr(truth, "needs_seed", parameter is not None and parameter.default is parameter.empty) is True
