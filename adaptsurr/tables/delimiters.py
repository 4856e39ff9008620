"""Splits lines into cells. Spaces need rules of their own, since they also occur within a name or a sentence."""

from __future__ import annotations

import csv
import re

from adaptsurr.basics.labels import without_unit


class Delimiter:
    """One character between each two cells, as in CSV."""

    allows_empty_cells = True

    def __init__(self, character: str) -> None:
        self.character = character

    def split(self, line: str) -> list[str]:
        """Return the cells of one line, or none if it cannot be split."""
        try:
            fields = next(csv.reader([self.prepared(line)], delimiter=self.character, skipinitialspace=True))
        except csv.Error:
            return []
        return self.cells_from(fields)

    def prepared(self, line: str) -> str:
        """Return the line without the spaces that `csv.reader` would misread, such as those after a closing quote."""
        return re.sub(rf'(?<=") +(?=[{self.character}])', "", line.strip(" "))

    def cells_from(self, fields: list[str]) -> list[str]:
        """Return the cells, from the fields that `csv.reader` found."""
        return [field.strip() for field in fields]


class Whitespace(Delimiter):
    """Any run of spaces and tabs between the cells."""

    allows_empty_cells = False

    def __init__(self) -> None:
        super().__init__(" ")

    def prepared(self, line: str) -> str:
        return line.replace("\t", " ").strip()

    def cells_from(self, fields: list[str]) -> list[str]:
        """Return the cells, in which a name and its unit, as in `alpha [rad]`, are still one."""
        cells: list[str] = []
        for word in super().cells_from(fields):
            if cells and _continues(cells[-1], word):
                cells[-1] += f" {word}"
            else:
                cells.append(word)
        return cells


COMMA = Delimiter(",")
SEMICOLON = Delimiter(";")
TAB = Delimiter("\t")
ALL_DELIMITERS = (COMMA, SEMICOLON, TAB, Delimiter("|"), Whitespace())  # in the order in which they are tried


def _continues(cell: str, word: str) -> bool:
    """Return whether the word belongs to the cell before it: it is within brackets, or begins that cell's unit."""
    opened = cell.count("[") + cell.count("(")
    closed = cell.count("]") + cell.count(")")
    if opened > closed:
        return True
    return word.startswith(("[", "(")) and not cell.startswith(("[", "(")) and cell == without_unit(cell)
