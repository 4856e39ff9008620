"""Finds a table's header: the first line near the top with all the wanted names, in any encoding and delimiter."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from pathlib import Path

from adaptsurr.basics.labels import name_key, places_of, without_unit
from adaptsurr.errors import InputError
from adaptsurr.tables.delimiters import Delimiter

_LINES_SEARCHED = 200  # room for a long preamble. Each line is split with every delimiter, in every encoding
_LEAST_LIKENESS = 0.5  # by difflib's ratio, of a column that is suggested for a missing one. Less suggests strangers


@dataclass(frozen=True)
class TableText:
    """The lines of a file or sheet, in which the header has been found."""

    path: Path  # for messages. A sheet's is book.xlsx#NAME
    lines: list[str]
    header_line: int  # counted from 1, so it is also the index of the first line under the header
    delimiter: Delimiter

    @property
    def header(self) -> list[str]:
        return _header_cells(self.lines[self.header_line - 1], self.delimiter)

    def place(self, line: int) -> str:
        """Return the words that point a user to a line."""
        return f"{self.path}, line {line}"


def find_header(
    path: Path, decodings: Iterable[list[str]], names: Sequence[str], delimiters: Sequence[Delimiter]
) -> TableText:
    """Return the first of the `decodings` of a file that has a header. Failing that, name the closest line."""
    fewest_missing = list(names)
    closest_cells: list[str] = []
    closest_line = 0
    for lines in decodings:
        for number, line in enumerate(lines[:_LINES_SEARCHED], start=1):
            for delimiter in delimiters:
                cells = _header_cells(line, delimiter)
                missing = missing_names(cells, names)
                if not missing:
                    return TableText(path, lines, header_line=number, delimiter=delimiter)
                if len(missing) < len(fewest_missing):
                    fewest_missing = missing
                    closest_cells = cells
                    closest_line = number

    if not closest_cells:
        raise InputError(f"{path} needs a header row with the columns {list(names)}, and has none of them.")
    name = fewest_missing[0]
    unclaimed = [cell for cell in closest_cells if cell not in names]
    similar = get_close_matches(name, unclaimed, n=1, cutoff=_LEAST_LIKENESS)
    hint = f" If {similar[0]!r} is that column, in the problem's units, rename it." if similar else ""
    raise InputError(f"{path}, line {closest_line}: no column is named {name!r}. It has {closest_cells!r:.300}.{hint}")


def missing_names(header: list[str], names: Sequence[str]) -> list[str]:
    """Return the names that no cell of the header has, with or without a unit after it."""
    present = {name_key(form) for cell in header for form in (cell, without_unit(cell))}
    return [name for name in names if name_key(name) not in present]


def columns_of(header: list[str], names: Sequence[str], where: str) -> list[int]:
    """Return the index of each name's column, which must be one of a kind."""
    columns = []
    for name in names:
        matches = places_of(name, header, names)
        if len(matches) != 1 or matches[0] in columns:
            numbers = " and ".join(str(index + 1) for index in matches)
            found = f"columns {numbers}" if matches else "none"
            raise InputError(f"{where}: exactly one column must be named {name!r}; found {found}.")
        columns.append(matches[0])
    return columns


def _header_cells(line: str, delimiter: Delimiter) -> list[str]:
    """Split a line as a header, which programs often write as a comment."""
    return delimiter.split(line.lstrip("#% "))
