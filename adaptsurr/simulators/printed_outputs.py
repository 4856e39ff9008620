"""The outputs in what a program printed, for a user who gives no parser."""

from __future__ import annotations

import re
from collections.abc import Sequence
from itertools import takewhile

from adaptsurr.tables.numerals import plain_number


def printed_outputs(text: str, names: Sequence[str] | None) -> list[float]:
    """The last `name = value` of each output, or else the numbers that end the text. Raises ValueError."""
    if names and len(named := _named(text, names)) == len(names):
        return named
    lines = [line for line in text.splitlines() if line.strip()]
    block = list(takewhile(bool, map(_numbers, reversed(lines[-2000:]))))[::-1]
    if not block:
        raise ValueError("the last line must hold only the numbers, or each output needs a line `name = value`")
    if names is None:
        if len(block) > 1 and len(block[-1]) == len(block[-2]) == 1:
            raise ValueError("several lines end it with one number each; set output_names to say how many are outputs")
        return block[-1]
    for values in (block[-1], [value for line in block for value in line]):
        if len(values) == len(names):
            return values
    raise ValueError(f"expected the {len(names)} outputs {list(names)}, but the last line has {len(block[-1])} numbers")


def _named(text: str, names: Sequence[str]) -> list[float]:
    patterns = (rf"(?<![\w/.-]){re.escape(name)}\"?[ \t]*[=:][ \t]*([^\s,;}}]+(?:,\d+)?)" for name in names)
    values = (plain_number(found[-1]) for pattern in patterns if (found := re.findall(pattern, text)))
    return [value for value in values if value is not None]


def _numbers(line: str) -> list[float]:
    """Empty unless the line holds nothing else."""
    values = [plain_number(word) for word in re.split(r"[\s,;]+", line.strip(" \t[](),;"))]
    return [] if None in values else [value for value in values if value is not None]
