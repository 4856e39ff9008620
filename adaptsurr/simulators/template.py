"""Text with the inputs in braces: {alpha} at full precision, or {alpha:12.6f} for a fixed format."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from string import Formatter

from adaptsurr.errors import InputError, unknown_name

_SPECIFICATION = r"[<>^=+\- #\d.]*[eEfFgG]?"


class Template:
    """Input decks are full of braces of their own, so one that holds no name is left as it is.

    In a text that is a valid Python format string, a doubled brace stands for one, as it does there.
    """

    def __init__(self, text: str, names: Sequence[str]) -> None:
        self._parts = _as_format_string(text, names) or _as_deck(text, names)
        self.fields = {name for _, name, _ in self._parts if name is not None}

    def fill(self, values: Mapping[str, float]) -> str:
        return "".join(text + ("" if name is None else format(values[name], spec)) for text, name, spec in self._parts)


_Part = tuple[str, str | None, str]  # literal text, then a name and its format


def _as_format_string(text: str, names: Sequence[str]) -> list[_Part]:
    try:
        parts = [(literal, name, spec or "") for literal, name, spec, _ in Formatter().parse(text)]
    except ValueError:
        return []
    valid = all(name is None or (name in names and re.fullmatch(_SPECIFICATION, spec)) for _, name, spec in parts)
    return parts if valid else []


def _as_deck(text: str, names: Sequence[str]) -> list[_Part]:
    known = "|".join(map(re.escape, names))
    parts, end = list[_Part](), 0
    for match in re.finditer(rf"\{{(\{{\w+\}})\}}|(?<!\$)\{{({known}|[^\W\d]\w*)(?::({_SPECIFICATION}))?\}}", text):
        escaped, name, spec = match.groups()
        if name is not None and name not in names:
            raise InputError(
                f"{unknown_name('input', name, names)} The names come from the Problem's input_names. "
                f"For the text {{{name}}} itself, write {{{{{name}}}}}."
            )
        parts.append((text[end : match.start()] + (escaped or ""), name, spec or ""))
        end = match.end()
    return [*parts, (text[end:], None, "")]
