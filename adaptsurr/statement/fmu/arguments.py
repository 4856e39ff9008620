"""Checks of the arguments that `Problem.from_fmu` and `Program.from_fmu` have in common."""

from __future__ import annotations

import hashlib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from adaptsurr.errors import InputError


def checked_names(option: str, names: Any) -> list[str]:
    """Return one name, or a list of distinct ones, as a list."""
    if isinstance(names, str):
        return [names]
    if not isinstance(names, Sequence) or not names or len(set(map(str, names))) < len(names):
        raise InputError(f"{option} must be a list of the FMU's variables, each named once; got {names!r:.100}.")
    return list(names)


def checked_mapping(start_values: Any) -> Mapping[str, Any]:
    """Return the start values, which are none for None."""
    if not isinstance(start_values, Mapping | None):
        raise InputError(f"start_values must be a dict by the FMU's names; got {start_values!r:.100}.")
    return start_values or {}


def file_digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def refuse_changed_file(path: Path, digest: str) -> None:
    """Refuse to unpickle from another file than the one that was checked. `Description` reports a missing one."""
    if path.is_file() and file_digest(path) != digest:
        raise InputError(f"The FMU {path} has changed since it was loaded. Call from_fmu again.")
