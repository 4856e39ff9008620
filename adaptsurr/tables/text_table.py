"""Named columns of numbers, from a text file or a workbook. What is ambiguous is refused, with its place."""

from __future__ import annotations

import codecs
import csv
import heapq
import os
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from pathlib import Path

from adaptsurr.basics.labels import name_key, places_of, without_unit
from adaptsurr.errors import InputError, unknown_name
from adaptsurr.tables import stray_rows
from adaptsurr.tables.numerals import Notation, plain_number
from adaptsurr.tables.workbook import Sheet, read_sheets

MAX_BYTES = 32 * 2**20
_HEADER_WITHIN = 200  # lines
_DELIMITERS = ",;\t| "
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# Digits are the same in all of these, so the names in the header are all that a wrong guess could spoil.
_ENCODINGS = ("utf-8", "cp1252", "cp1250", "cp1251", "cp1253", "cp932", "gbk", "cp949", "cp850", "cp437", "mac_roman")
_EMPTY = {"", "-", "na", "n/a", "none", "null"}
_UNIT = re.compile(r"|1|1\s*/\s*\D.*|[\[(].*[\])]|[-+−.]*|[^\d+\-−.].{0,24}")
_COMMENT = re.compile(r"\s*#(?![A-Z/0]+[!?]|N/A|#+[,;\t|])")  # but not a spreadsheet's mark of an error
_RULE = re.compile(r"[\s\-=_:+|,;]*")


@dataclass(frozen=True)
class Table:
    """A cell is None if it is empty, and NaN if it marks a failure."""

    path: Path
    names: list[str]
    lines: list[int]
    rows: list[list[float | None]]

    def place(self, row: int, column: int) -> str:
        return f"{self.path}, line {self.lines[row]}, column {self.names[column]!r}"


def read_table(path: str | os.PathLike[str], names: Sequence[str], most_rows: int, more: Sequence[str] = ()) -> Table:
    """Read the columns `names`, then as many of `more`, in order, as the file has. book.xlsx#NAME is one sheet."""
    path, title = Path(path).expanduser(), None
    if not path.exists() and (chosen := re.fullmatch(r"(?i)(.*\.xls[xm])#(.+)", str(path))):
        path, title = Path(chosen[1]), chosen[2]
    content = _read(path)
    sheet = None
    if content.startswith(b"PK\x03\x04"):
        path, sheet, (lines, start, delimiter) = _find_sheet(path, content, title, names, most_rows)
    else:
        lines, start, delimiter = _find_header(path, map(_split_lines, _decodings(content)), names, _DELIMITERS)
    header = _header(lines[start], delimiter)
    found = _keys(header)
    names = [*names, *more[: next((i for i, name in enumerate(more) if name_key(name) not in found), len(more))]]
    columns = _columns(header, names, f"{path}, line {start + 1}")

    cells: dict[int, list[str]] = {}
    labels: dict[int, list[str]] = {}
    units: dict[tuple[str, int], str] = {}
    _note_units(units, "in", [header[i].removeprefix(without_unit(header[i])) for i in columns], names, str(path))
    under_header = True
    comments = _comments(lines, start + 1, delimiter)
    numbered = bool(comments) and any(
        stray_rows.is_numbered(row) for _, row in _rows(path, lines, start + 1, delimiter)
    )
    left_out = []
    for number, row in heapq.merge(_rows(path, lines, start + 1, delimiter), comments.items()):
        if number in comments:
            if not stray_rows.looks_like_data(row, columns, delimiter):
                continue
            if numbered or not stray_rows.is_run_name(row, columns):
                left_out.append(number)
                continue
        where = f"{path}, line {number}"
        if name_key(names[0]) in name_key(" ".join(row)) and not _missing(row, names):  # files were joined here
            header, columns, under_header = row, _columns(row, names, where), True
            _note_units(units, "in", [row[i].removeprefix(without_unit(row[i])) for i in columns], names, where)
            continue
        read, is_first, under_header = [row[i] if i < len(row) else "" for i in columns], under_header, False
        if is_first and _are_units(read):
            _note_units(units, "under", read, names, where)
            continue
        row = _aligned(row, header, columns, delimiter, where)
        stray_rows.refuse_summary(row, header, where)
        if sheet:
            for name, column in zip(names, columns, strict=True):
                sheet.check_cell(number, column, f"{where}, column {name!r}")
        cells[number] = [row[column] for column in columns]
        labels[number] = [cell for i, cell in enumerate(row) if i not in columns]
        if len(cells) > most_rows:
            raise InputError(f"{path} has more than {most_rows} rows, the most that are taken.")

    stray_rows.warn_of_summaries(path, labels)
    stray_rows.warn_of_lines(path, left_out, "left out, since # begins a comment. To have a row read, remove its #.")
    if sheet:
        hidden = [number for number in cells if number in sheet.hidden]
        stray_rows.warn_of_lines(path, hidden, "hidden in the sheet, but read. To leave a row out, delete it.")
    return _as_numbers(path, list(names), cells, delimiter)


def _as_numbers(path: Path, names: list[str], cells: dict[int, list[str]], delimiter: str) -> Table:
    notation = Notation((cell for row in cells.values() for cell in row), delimiter)
    table = Table(path, names, list(cells), [[] for _ in cells])
    for i, row in enumerate(cells.values()):
        for j, cell in enumerate(row):
            try:
                table.rows[i].append(None if cell.casefold() in _EMPTY else notation.number(cell))
            except ValueError as error:
                raise InputError(f"{table.place(i, j)}: {error}") from None
    return table


def _read(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            content = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from error
    if len(content) > MAX_BYTES:
        raise InputError(f"{path} is larger than {MAX_BYTES // 2**20} MiB, the most that is taken.")
    if content.startswith((b"\xd0\xcf\x11\xe0", b"SQLite format", b"\x1f\x8b")):
        raise InputError(
            f"{path} is not text. Save a workbook as .xlsx, unpack an archive, and give a store as store=."
        )
    return content


def _decodings(content: bytes) -> Iterator[str]:
    if marked := next((name for mark, name in _MARKS.items() if content.startswith(mark)), None):
        yield content.decode(marked, "replace")
    elif content.count(0) > len(content) // 4:
        yield content.decode("utf-16-le" if content[1::2].count(0) > content[::2].count(0) else "utf-16-be", "replace")
    else:
        for encoding in _ENCODINGS[: 1 if content.isascii() else None]:
            yield content.decode(encoding, "replace")


def _split_lines(text: str) -> list[str]:
    return re.split(r"\r*\n|\r", re.sub("[\ufeff\u200b\x1a\x00]", "", text))


def _find_sheet(
    path: Path, content: bytes, wanted: str | None, names: Sequence[str], most_rows: int
) -> tuple[Path, Sheet, tuple[list[str], int, str]]:
    """The one sheet that has the names, after a path that chooses it, and its header."""
    sheets = read_sheets(path, content, 10 * most_rows)
    if wanted is not None and wanted not in (titles := [sheet.name for sheet in sheets]):
        raise unknown_name(f"sheet of {path}", wanted, titles)
    found, errors = {}, []
    for sheet in (sheet for sheet in sheets if wanted in (None, sheet.name)):
        place = Path(f"{path}#{sheet.name}")
        try:
            found[sheet.name] = place, sheet, _find_header(place, [sheet.lines], names, "\t")
        except InputError as error:
            errors.append(str(error))
    likely = [name for name, (_, sheet, _) in found.items() if sheet.visible] or list(found)
    if len(likely) > 1:
        raise InputError(f"The sheets {likely} of {path} all have the columns. Choose one, as in {path}#{likely[0]}")
    if not likely:
        raise InputError(" ".join(errors[:5]) or f"{path} has no sheet.")
    return found[likely[0]]


def _find_header(
    path: Path, readings: Iterable[list[str]], names: Sequence[str], delimiters: str
) -> tuple[list[str], int, str]:
    """Of the ways to read the file's lines, the first with a header; that line's index; and its delimiter."""
    best: tuple[list[str], list[str], int] = list(names), [], 0
    for lines in readings:
        for index, line in enumerate(lines[:_HEADER_WITHIN]):
            for delimiter in delimiters:
                header = _header(line, delimiter)
                missing = _missing(header, names)
                if not missing:
                    return lines, index, delimiter
                if len(missing) < len(best[0]):
                    best = missing, header, index
    missing, header, index = best
    if not header:
        raise InputError(f"{path} needs a header row with the columns {list(names)}, and has none of them.")
    near = get_close_matches(missing[0], [cell for cell in header if cell not in names], 1, 0.5)
    hint = f" If {near[0]!r} is that column, in the problem's units, rename it." if near else ""
    raise InputError(f"{path}, line {index + 1}: no column is named {missing[0]!r}. It has {header!r:.300}.{hint}")


def _header(line: str, delimiter: str) -> list[str]:
    return _cells(line.lstrip("#% "), delimiter)


def _cells(line: str, delimiter: str) -> list[str]:
    try:
        cells = next(csv.reader([_spaced(line, delimiter)], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        return []
    return _with_their_units([cell.strip() for cell in cells], delimiter)


def _with_their_units(cells: list[str], delimiter: str) -> list[str]:
    """Where spaces part the cells, `alpha [rad]` is still one."""
    if delimiter != " ":
        return cells
    joined: list[str] = []
    for cell in cells:
        last = joined[-1] if joined else "("
        unclosed = last.count("[") + last.count("(") > last.count("]") + last.count(")")
        if joined and (
            unclosed or (cell.startswith(("[", "(")) and last[0] not in "[(" and last == without_unit(last))
        ):
            joined[-1] += f" {cell}"
        else:
            joined.append(cell)
    return joined


def _are_units(cells: list[str]) -> bool:
    """A row of data with a typo must not pass for one of units, so no cell may be a number other than 1."""
    words = [cell for cell in cells if cell not in ("", "1")]
    return bool(words) and all(map(_UNIT.fullmatch, cells)) and all(plain_number(word) is None for word in words)


def _note_units(
    units: dict[tuple[str, int], str], place: str, cells: list[str], names: Sequence[str], where: str
) -> None:
    for column, unit in enumerate(cell.strip("[]()/ ") for cell in cells):
        if unit and (before := units.setdefault((place, column), unit)) != unit:
            raise InputError(f"{where}: {names[column]} is in {unit} here, but in {before} above. None is converted.")


def _rows(path: Path, lines: list[str], start: int, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """Each row with its line number, less comments, rules and empty rows."""
    kept = ("" if _COMMENT.match(line) or _RULE.fullmatch(line) else _spaced(line, delimiter) for line in lines[start:])
    reader = csv.reader(kept, delimiter=delimiter, skipinitialspace=True, strict=True)
    try:
        for row in reader:
            if any(cell.strip() for cell in row):
                yield start + reader.line_num, _with_their_units([cell.strip() for cell in row], delimiter)
    except csv.Error as error:
        raise InputError(
            f"{path}, line {start + reader.line_num}: a quotation mark is out of place ({error})."
        ) from None


def _comments(lines: list[str], start: int, delimiter: str) -> dict[int, list[str]]:
    """The cells of each line that begins with #, by its number."""
    numbered = enumerate(lines[start:], start + 1)
    return {number: _cells(line, delimiter) for number, line in numbered if _COMMENT.match(line)}


def _spaced(line: str, delimiter: str) -> str:
    line = line.strip(" ")
    return line.replace("\t", " ").strip() if delimiter == " " else re.sub(rf'(?<=") +(?=[{delimiter}])', "", line)


def _aligned(row: list[str], header: list[str], columns: list[int], delimiter: str, where: str) -> list[str]:
    """A row of another length may have its cells under the wrong names, unless it lacks the last one that is read."""
    named = max(i for i, name in enumerate(header) if name) + 1
    too_short = len(row) < named and (delimiter == " " or len(row) > max(columns))
    if too_short or any(row[len(header) :]):
        hint = " Decimal commas need semicolons between the cells." if delimiter == "," and not too_short else ""
        raise InputError(f"{where}: expected {named} cells, as in the header, but got {len(row)}.{hint}")
    return row + [""] * (len(header) - len(row))


def _keys(header: list[str]) -> set[str]:
    return {name_key(form) for cell in header for form in (cell, without_unit(cell))}


def _missing(header: list[str], names: Sequence[str]) -> list[str]:
    found = _keys(header)
    return [name for name in names if name_key(name) not in found]


def _columns(header: list[str], names: Sequence[str], where: str) -> list[int]:
    columns = []
    for name in names:
        matches = places_of(name, header, names)
        if len(matches) != 1 or matches[0] in columns:
            found = f"columns {' and '.join(str(i + 1) for i in matches)}" if matches else "none"
            raise InputError(f"{where}: exactly one column must be named {name!r}; found {found}.")
        columns.append(matches[0])
    return columns
