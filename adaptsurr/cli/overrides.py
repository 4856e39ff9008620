"""Quoting for Hydra's overrides, the arguments of the form name=value, so that paths and names mean what was typed.

Hydra's grammar alone would refuse jörg.csv, and read 1.10 as a number.
"""

from __future__ import annotations

import os
import re

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.errors import HydraException

from adaptsurr.cli.locations import GROUPS

_PATH_OPTIONS = ("data", "store", "out")
_TEXT_OPTIONS = (*_PATH_OPTIONS, "experiment", "term", "maximize", "minimize", *GROUPS)

_HYDRA_ESCAPE = re.compile(r"\\[ (),:=\[\]{}]")
_SWEEP_FUNCTION = re.compile(r"(choice|glob|range|sort|shuffle)\(")
_PLAIN_TEXT = re.compile(r"[A-Za-z0-9_./-]+")


def as_typed(override: str, sweeping: bool) -> str:
    """Return the override, quoted where Hydra needs that. Hydra's own quotes, escapes, sweeps and ${...} still work.

    When `sweeping`, which is under --multirun, commas separate the values of a sweep.
    """
    key, equals, value = override.partition("=")
    if not equals or value in ("", "null"):
        return override
    option = key.lstrip("+")
    is_path = option in _PATH_OPTIONS
    if is_path and os.path.lexists(os.path.expanduser(value)):
        return f"{key}={quoted(os.path.expanduser(value))}"
    if _is_hydra_syntax(override, option, value, sweeping):
        return override

    values = [each.strip() for each in value.split(",")] if sweeping else [value]
    if is_path:
        values = [os.path.expanduser(each) for each in values]
    values = [each if each == "null" else quoted(each, interpolate=True) for each in values]
    return f"{key}={','.join(values)}"


def quoted(text: str, interpolate: bool = False) -> str:
    """Return text that Hydra reads back as it is. With `interpolate`, Hydra still fills in ${...}."""
    if _PLAIN_TEXT.fullmatch(text) and _value_for_hydra(text) == text:
        return text
    if not interpolate:
        text = text.replace("${", "\\${")
    return QuotedString(text, Quote.single).with_quotes()


def _is_hydra_syntax(override: str, option: str, value: str, sweeping: bool) -> bool:
    """Return whether the user meant the value in Hydra's grammar, and not as plain text."""
    if value.startswith(("'", '"')):
        return True
    if option not in _TEXT_OPTIONS:
        return value.startswith(("[", "{")) or _is_valid(override)
    has_escape = _HYDRA_ESCAPE.search(value) is not None
    is_sweep_function = sweeping and _SWEEP_FUNCTION.match(value) is not None
    return (has_escape or is_sweep_function) and _is_valid(override)


def _is_valid(override: str) -> bool:
    try:
        OverridesParser.create().parse_override(override)
    except HydraException:
        return False
    return True


def _value_for_hydra(text: str) -> object:
    return OverridesParser.create().parse_override(f"key={text}").value()
