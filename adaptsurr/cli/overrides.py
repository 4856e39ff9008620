"""Paths and names mean what was typed. Hydra's grammar alone would refuse jörg.csv, and read 1.10 as a number."""

from __future__ import annotations

import os
import re

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.errors import HydraException

from adaptsurr.cli.locations import GROUPS

_PATHS = ("data", "store", "out")
_TEXTS = (*_PATHS, "experiment", "term", "maximize", "minimize", *GROUPS)


def as_typed(override: str, sweeping: bool) -> str:
    """The override, quoted for Hydra where it needs that. Hydra's own quotes, escapes, sweeps and ${...} still work."""
    key, equals, value = override.partition("=")
    if not equals or value in ("", "null"):
        return override
    name = key.lstrip("+")
    if name in _PATHS and os.path.lexists(os.path.expanduser(value)):
        return f"{key}={quoted(os.path.expanduser(value))}"
    parsed = _parsed(override)
    if value[0] in "'\"" or (parsed and (name not in _TEXTS or re.search(r"\\[ (),:=\[\]{}]", value))):
        return override
    if name not in _TEXTS and value[0] in "[{":
        return override
    if sweeping and parsed and re.match(r"(choice|glob|range|sort|shuffle)\(", value):
        return override
    parts = [part.strip() for part in value.split(",")] if sweeping else [value]
    parts = [os.path.expanduser(part) if name in _PATHS else part for part in parts]
    return f"{key}={','.join(part if part == 'null' else quoted(part, interpolate=True) for part in parts)}"


def quoted(text: str, interpolate: bool = False) -> str:
    """Text that Hydra reads back as it is."""
    if re.fullmatch(r"[A-Za-z0-9_./-]+", text) and _parsed_value(text) == text:
        return text
    return QuotedString(text if interpolate else text.replace("${", "\\${"), Quote.single).with_quotes()


def _parsed(override: str) -> bool:
    try:
        return bool(OverridesParser.create().parse_override(override))
    except HydraException:
        return False


def _parsed_value(text: str) -> object:
    return OverridesParser.create().parse_override(f"key={text}").value()
