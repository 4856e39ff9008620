"""Numbers as programs and spreadsheets write them: with Fortran's exponents, decimal commas or thousands separators."""

from __future__ import annotations

import re
from collections.abc import Iterable

_PLAIN_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?", re.ASCII)
_MARK_OF_FAILURE = re.compile(
    r"""
    [+-]?(nan(\(\w*\))?|inf(inity)?)    # as C and Python print them
    | fail(ed|ure)? | error             # as people write
    | \*+                               # Fortran's, for a number that overflows its field
    | \#+ | \#[a-z/0]+[!?]?             # a spreadsheet's, such as #div/0!
    """,
    re.VERBOSE,
)
_FORTRAN_EXPONENT_LETTER = re.compile(r"(?<=[\d.])[dq](?=[+-]?\d)")  # 1.0d-3
_EXPONENT_WITHOUT_LETTER = re.compile(r"^([+-]?\d?\.\d+)([+-]\d{3})$")  # 1.0-100: Fortran drops it for three digits

_AMBIGUOUS = re.compile(r"(?P<before>[+-]?[1-9]\d{0,2})(?P<mark>[.,])(?P<after>\d{3})")  # 1,234: about 1, or 1000?
_GROUPED = re.compile(
    r"""
    [+-]?[1-9]\d{0,2}
    (?P<separator>[.,'’ ])\d{3} ((?P=separator)\d{3})*    # groups of three, all with the same separator
    (?P<fraction>(?!(?P=separator))[.,]\d+)?              # and decimals, after a different mark
    """,
    re.VERBOSE,
)


def plain_number(text: str) -> float | None:
    """Read a number with a decimal point and any Fortran exponent. A mark of failure gives NaN, and other text None."""
    text = text.strip().lower().replace("−", "-")
    if _MARK_OF_FAILURE.fullmatch(text):
        return float("nan")
    text = _FORTRAN_EXPONENT_LETTER.sub("e", text)
    text = _EXPONENT_WITHOUT_LETTER.sub(r"\1e\2", text)
    return float(text) if _PLAIN_NUMBER.fullmatch(text) else None


def is_number(text: str) -> bool:
    """Return whether the text is a number, with either decimal mark, or a mark of failure."""
    return plain_number(text.replace(",", ".")) is not None


class Notation:
    """The decimal marks that one table uses, as its unambiguous cells show. They settle what 1,234 and 1.234 mean.

    If no cell shows a mark, it is the point. With `decimal_comma_is_likely` it stays unknown, and both are refused.
    """

    def __init__(self, cells: Iterable[str], decimal_comma_is_likely: bool) -> None:
        texts = map(_without_thousands_separators, cells)
        unambiguous = [text for text in texts if not _AMBIGUOUS.fullmatch(text) and is_number(text)]
        self._decimal_marks = {mark for mark in ".," if any(mark in text for text in unambiguous)}
        if not self._decimal_marks and not decimal_comma_is_likely:
            self._decimal_marks = {"."}

    def number(self, cell: str) -> float:
        """Return the number in a cell, or raise a ValueError with the reason."""
        text = _without_thousands_separators(cell)
        ambiguous = _AMBIGUOUS.fullmatch(text)
        if ambiguous and self._decimal_marks != {ambiguous["mark"]}:
            raise ValueError(
                f"{cell!r} may have a decimal mark or a thousands separator. Write {text}0 for the first, or "
                f"{ambiguous['before']}{ambiguous['after']} for the second."
            )
        value = plain_number(text.replace(",", "."))
        if value is None:
            hint = " Save the numbers without thousands separators." if _GROUPED.fullmatch(text) else ""
            raise ValueError(f"{cell!r:.80} is not a number.{hint}")
        return value


def _without_thousands_separators(cell: str) -> str:
    """Return the cell's text, tidied, and without thousands separators where they can be nothing else.

    1.234.567 is left alone: a spreadsheet with decimal commas makes it out of 1.234567.
    """
    text = re.sub(r"\s", " ", cell).strip()
    text = text.removeprefix("'")  # a spreadsheet's mark of a number that is kept as text
    text = text.replace("−", "-")
    grouped = _GROUPED.fullmatch(text)
    if grouped and (grouped["fraction"] or grouped["separator"] not in ".,"):
        return text.replace(grouped["separator"], "")
    return text
