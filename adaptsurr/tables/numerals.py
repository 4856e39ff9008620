"""Numbers as programs and spreadsheets write them."""

from __future__ import annotations

import re
from collections.abc import Iterable

_PLAIN = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?", re.ASCII)
_NO_VALUE = re.compile(r"[+-]?(nan(\(\w*\))?|inf(inity)?)|fail(ed|ure)?|error|\*+|#+|#[a-z/0]+[!?]?")
_THOUSAND_OR_ONE = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}(?P<group>[.,'’ ])\d{3}((?P=group)\d{3})*(?P<fraction>(?!(?P=group))[.,]\d+)?")


def plain_number(text: str) -> float | None:
    """A number with a decimal point and any Fortran exponent. A mark of failure gives NaN, and other text None."""
    text = text.strip().lower().replace("−", "-")
    if _NO_VALUE.fullmatch(text):
        return float("nan")
    text = re.sub(r"(?<=[\d.])[dq](?=[+-]?\d)", "e", text)
    text = re.sub(r"^([+-]?\d?\.\d+)([+-]\d{3})$", r"\1e\2", text)  # Fortran drops the letter for three digits
    return float(text) if _PLAIN.fullmatch(text) else None


class Notation:
    """The decimal marks that the cells of one table prove. They settle what 1,234 and 1.234 mean."""

    def __init__(self, cells: Iterable[str], delimiter: str) -> None:
        clear = (cell for cell in map(_ungrouped, cells) if not _THOUSAND_OR_ONE.fullmatch(cell))
        numbers = [cell for cell in clear if plain_number(cell.replace(",", ".")) is not None]
        self._marks = {mark for mark in ".," if any(mark in cell for cell in numbers)}
        if not self._marks and delimiter != ";":
            self._marks = {"."}

    def number(self, cell: str) -> float:
        """Raises ValueError with the reason."""
        text = _ungrouped(cell)
        if _THOUSAND_OR_ONE.fullmatch(text) and self._marks != {text[-4]}:
            raise ValueError(
                f"{cell!r} may have a decimal mark or a thousands separator. Write {text}0 for the first, or "
                f"{text[:-4]}{text[-3:]} for the second."
            )
        value = plain_number(text.replace(",", "."))
        if value is None:
            hint = " Save the numbers without thousands separators." if _GROUPED.fullmatch(text) else ""
            raise ValueError(f"{cell!r:.80} is not a number.{hint}")
        return value


def _ungrouped(cell: str) -> str:
    """Drop thousands separators where they can be nothing else.

    1.234.567 is left alone: a spreadsheet with decimal commas makes it out of 1.234567.
    """
    text = re.sub(r"\s", " ", cell).strip().removeprefix("'").replace("−", "-")
    grouped = _GROUPED.fullmatch(text)
    if grouped and (grouped["fraction"] or grouped["group"] not in ".,"):
        return text.replace(grouped["group"], "")
    return text
