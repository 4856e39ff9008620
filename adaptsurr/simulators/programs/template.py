"""Text with the inputs in braces: {alpha} at full precision, or {alpha:12.6f} for a fixed format."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from string import Formatter
from typing import NamedTuple

from adaptsurr.errors import InputError, unknown_name

_FLOAT_FORMAT = r"[<>^=+\- #\d.]*[eEfFgG]?"  # what may follow the colon
_IDENTIFIER = r"[^\W\d]\w*"


class _Segment(NamedTuple):
    """Literal text, and then the input that follows it, if any."""

    literal: str
    name: str | None
    float_format: str

    def fill(self, values: Mapping[str, float]) -> str:
        if self.name is None:
            return self.literal
        return self.literal + format(values[self.name], self.float_format)


class Template:
    """A text into which the inputs `names` can be filled.

    In a text that is a valid Python format string, a doubled brace stands for one, as it does there. Any other text is
    taken for a solver's input deck. Those are full of braces of their own, so one that holds no name is left as it is.
    """

    def __init__(self, text: str, names: Sequence[str]) -> None:
        self._segments = _parse_format_string(text, names) or _parse_deck(text, names)
        self.names_used = {segment.name for segment in self._segments if segment.name is not None}

    def fill(self, values: Mapping[str, float]) -> str:
        """Return the text with each input's value in its place."""
        return "".join(segment.fill(values) for segment in self._segments)


def _parse_format_string(text: str, names: Sequence[str]) -> list[_Segment]:
    """Return the segments, or none unless the text is a format string whose fields are all inputs."""
    try:
        fields = list(Formatter().parse(text))
    except ValueError:
        return []
    segments = []
    for literal, name, float_format, _ in fields:
        segment = _Segment(literal, name, float_format or "")
        is_input = name in names and re.fullmatch(_FLOAT_FORMAT, segment.float_format)
        if name is not None and not is_input:
            return []
        segments.append(segment)
    return segments


def _parse_deck(text: str, names: Sequence[str]) -> list[_Segment]:
    """Return the segments of a text in which only {name}, {name:format} and {{name}} are special, and ${name} is not.

    An identifier in braces that is no input is most likely a typo, and is refused.
    """
    any_input = "|".join(map(re.escape, names))
    escape = r"\{(?P<escaped>\{\w+\})\}"
    field = rf"(?<!\$)\{{(?P<name>{any_input}|{_IDENTIFIER})(?::(?P<format>{_FLOAT_FORMAT}))?\}}"
    segments = []
    position = 0
    for match in re.finditer(f"{escape}|{field}", text):
        name = match["name"]
        if name is not None and name not in names:
            raise InputError(
                f"{unknown_name('input', name, names)} The names come from the Problem's input_names. "
                f"For the text {{{name}}} itself, write {{{{{name}}}}}."
            )
        literal = text[position : match.start()] + (match["escaped"] or "")
        segments.append(_Segment(literal, name, match["format"] or ""))
        position = match.end()
    segments.append(_Segment(text[position:], None, ""))
    return segments
