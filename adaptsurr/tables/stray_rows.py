"""Rows that may or may not be samples: summaries, and those that begin with #. None is misread in silence."""

from __future__ import annotations

import re
import warnings
from collections.abc import Sequence
from pathlib import Path

from adaptsurr.basics.labels import name_key
from adaptsurr.errors import InputError
from adaptsurr.tables.numerals import plain_number

_MOST_LISTED = 10  # line numbers in one message
_SUMMARY = {"total", "totals", "subtotal", "grand_total", "sum", "mean", "average"}
# These may also name a run, as "max" or "mean wind" does, so such a row is read, with a warning.
_PERHAPS_SUMMARY = re.compile(
    r"(?<![^\W_])((sub)?totals?|sum|mean|averages?|avg|median|min(imum)?|max(imum)?|std|st_?dev|sd|deviation|variance"
    r"|count|summe|gesamt|mittelwert|durchschnitt|somme|moyenne|suma|promedio|media)(?![^\W_])"
)
_RUN_NAME = re.compile(r"#\d[\w-]*")


def refuse_summary(row: list[str], header: list[str], where: str) -> None:
    """A row's label is its first cell that is not empty, since a table may start in any column."""
    for title, cell in zip(header, row, strict=False):
        if name_key(cell.rstrip(":")) in _SUMMARY:
            raise InputError(f"{where}, column {title!r}: {cell!r} looks like a summary of the rows. Delete that row.")
        if cell:
            return


def warn_of_summaries(path: Path, labels: dict[int, list[str]]) -> None:
    """`labels` has each line's cells that are not read. A summary stands out, so labels that every row has are none."""
    words = {line: _summary_word(cells) for line, cells in labels.items()}
    suspects = {line: word for line, word in words.items() if word}
    if len(suspects) < len(labels):
        first = next(iter(suspects.values()), "")
        advice = f"read as data, but a label such as {first!r:.80} suggests a summary. Delete any row that is one."
        warn_of_lines(path, list(suspects), advice)


def is_run_name(row: list[str], columns: list[int]) -> bool:
    """Whether a row that begins with # does so with a name such as #1, in a column that is not read."""
    label = next(i for i, cell in enumerate(row) if cell)
    return label < min(columns) and _RUN_NAME.fullmatch(row[label]) is not None


def looks_like_data(row: list[str], columns: list[int], delimiter: str) -> bool:
    """Whether a comment looks like a row of the table. Spaces part any sentence, so there every cell must fit."""
    bare = [cell.lstrip("# ") for cell in row]
    if delimiter == " ":
        bare = [cell for cell in bare if cell]
    cells = [bare[column] if column < len(bare) else "" for column in columns]
    numbers = [plain_number(cell.replace(",", ".")) is not None for cell in cells]
    if delimiter == " ":
        return all(numbers)
    return any(cells) if is_run_name(row, columns) else any(numbers)


def is_numbered(row: list[str]) -> bool:
    """Whether a row begins with a bare whole number. Among such rows, #1 is row 1 commented out."""
    first = plain_number(next(cell for cell in row if cell))
    return first is not None and first.is_integer()


def warn_of_lines(path: Path, lines: Sequence[int], message: str) -> None:
    if not lines:
        return
    listed = ", ".join(map(str, lines[:_MOST_LISTED]))
    if len(lines) > _MOST_LISTED:
        listed += f" and {len(lines) - _MOST_LISTED} more"
    warnings.warn(f"{path}, {'line' if len(lines) == 1 else 'lines'} {listed}: {message}", stacklevel=3)


def _summary_word(cells: list[str]) -> str | None:
    words = (cell for cell in cells if cell and not cell[0].isdigit())
    return next((cell for cell in words if _PERHAPS_SUMMARY.search(name_key(cell))), None)
