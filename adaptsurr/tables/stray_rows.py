"""Rows that may or may not be samples: summaries, and those that begin with #.

One that is in doubt is refused or warned of. A summary is known here only by its words, so one with none passes.

A row's label is its first cell that is not empty, since a table may start in any column. Throughout, `columns` are the
indices of the columns that are read.
"""

from __future__ import annotations

import re
import warnings
from collections.abc import Sequence
from pathlib import Path

from adaptsurr.basics.labels import name_key
from adaptsurr.errors import InputError
from adaptsurr.tables.delimiters import Delimiter
from adaptsurr.tables.numerals import is_number, plain_number

_MOST_LINES_LISTED = 10  # in one message, which must stay readable
_SUMMARY_LABELS = {"total", "totals", "subtotal", "grand_total", "sum", "mean", "average"}
# Any of these as a whole word, which unlike \b an underscore also ends. They may also name a run, as "max" or
# "mean wind" does, so the row is read.
_POSSIBLE_SUMMARY = re.compile(
    r"(?<![^\W_])((sub)?totals?|sum|mean|averages?|avg|median|min(imum)?|max(imum)?|std|st_?dev|sd|deviation|variance"
    r"|count|summe|gesamt|mittelwert|durchschnitt|somme|moyenne|suma|promedio|media)(?![^\W_])"
)
_RUN_NAME = re.compile(r"#\d[\w-]*")


def refuse_summary(row: list[str], header: list[str], where: str) -> None:
    """Raise an InputError if the row's label plainly names a summary, such as Total."""
    for title, cell in zip(header, row, strict=False):
        if name_key(cell.rstrip(":")) in _SUMMARY_LABELS:
            raise InputError(f"{where}, column {title!r}: {cell!r} looks like a summary of the rows. Delete that row.")
        if cell:
            return


def warn_of_summaries(path: Path, other_cells: dict[int, list[str]]) -> None:
    """Warn of the lines in which a cell that is not read suggests a summary.

    A summary stands out, so there is no warning if every line has such a cell.
    """
    suspects = {}
    for line, cells in other_cells.items():
        label = _cell_suggesting_summary(cells)
        if label:
            suspects[line] = label
    if 0 < len(suspects) < len(other_cells):
        example = next(iter(suspects.values()))
        advice = f"read as data, but a label such as {example!r:.80} suggests a summary. Delete any row that is one."
        warn_of_lines(path, list(suspects), advice)


def begins_with_run_name(row: list[str], columns: list[int]) -> bool:
    """Return whether the row's label is a name such as #1, to the left of the columns that are read."""
    label_column = next(column for column, cell in enumerate(row) if cell)
    return label_column < min(columns) and _RUN_NAME.fullmatch(row[label_column]) is not None


def looks_like_data(comment: list[str], columns: list[int], delimiter: Delimiter) -> bool:
    """Return whether the cells of a comment look like a row of the table."""
    uncommented = [cell.lstrip("# ") for cell in comment]
    if not delimiter.allows_empty_cells:  # spaces part any sentence into cells, so every one must be a number
        words = [cell for cell in uncommented if cell]
        return all(map(is_number, cells_in(words, columns)))
    cells = cells_in(uncommented, columns)
    if begins_with_run_name(comment, columns):
        return any(cells)
    return any(map(is_number, cells))


def is_numbered(row: list[str]) -> bool:
    """Return whether the row's label is a bare whole number. Among such rows, #1 is row 1 commented out."""
    label = next(cell for cell in row if cell)
    number = plain_number(label)
    return number is not None and number.is_integer()


def cells_in(row: list[str], columns: list[int]) -> list[str]:
    """Return the row's cells in these columns. Those beyond its end are empty."""
    return [row[column] if column < len(row) else "" for column in columns]


def warn_of_lines(path: Path, lines: Sequence[int], message: str) -> None:
    """Give one warning for all these lines, if there are any."""
    if not lines:
        return
    listed = ", ".join(map(str, lines[:_MOST_LINES_LISTED]))
    if len(lines) > _MOST_LINES_LISTED:
        listed += f" and {len(lines) - _MOST_LINES_LISTED} more"
    noun = "line" if len(lines) == 1 else "lines"
    # Level 4 is the caller of `read_table`, or by way of `warn_of_summaries`, `read_table` itself.
    warnings.warn(f"{path}, {noun} {listed}: {message}", stacklevel=4)


def _cell_suggesting_summary(cells: list[str]) -> str | None:
    for cell in cells:
        # A cell that begins with a digit is taken for a value, and not a label.
        if cell and not cell[0].isdigit() and _POSSIBLE_SUMMARY.search(name_key(cell)):
            return cell
    return None
