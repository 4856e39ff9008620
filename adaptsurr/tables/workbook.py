"""The sheets of an .xlsx workbook: lines of text with tabs between the cells, and what that text cannot show."""

from __future__ import annotations

import io
import re
import warnings
import zipfile
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path
from typing import IO, Any
from xml.etree import ElementTree

from adaptsurr.errors import InputError

_MOST_UNPACKED = 256 * 2**20  # bytes
_MOST_COLUMNS = 2000
_NOT_CALCULATED = "a formula without a saved value"  # stands in the cell, so that its row is neither empty nor units
_TRUE = ("1", "true")  # XML's two spellings
_STATISTIC = re.compile(  # of part of one column, as =AVERAGE(B2:B9)
    r"=(?:_xlfn\.)?(?:SUM|AVERAGEA?|MEDIAN|MIN|MAX|COUNTA?|(?:STDEV|VAR)\.?[SP]?|SUBTOTAL)"
    r"\((?:\d+, ?)?\$?(?P<column>[A-Z]+)\$?\d+:\$?(?P=column)\$?\d+\)",
    re.IGNORECASE,
)


@dataclass
class Sheet:
    """Lines count from 1, as the sheet's rows do. Columns count from 0."""

    name: str
    visible: bool
    lines: list[str] = field(default_factory=list)
    uncalculated: set[tuple[int, int]] = field(default_factory=set)  # (line, column)
    summaries: set[tuple[int, int]] = field(default_factory=set)  # cells with a statistic of their own column
    hidden: set[int] = field(default_factory=set)  # lines

    def check_cell(self, line: int, column: int, where: str) -> None:
        """Refuse a cell that is to be read as a sample's number, and is none."""
        if (line, column) in self.summaries:
            raise InputError(f"{where}: cell {_cell_name(line, column)} is a summary of its column. Delete that row.")
        if (line, column) in self.uncalculated:
            raise InputError(
                f"{where}: cell {_cell_name(line, column)} has a formula without a saved value, or with the 0 that "
                "stands in for one. Open the workbook in a spreadsheet program, recalculate all of it (Ctrl+Alt+F9 "
                "in Excel, Ctrl+Shift+F9 in LibreOffice) and save it. Or write numbers in place of the formulas."
            )


def read_sheets(path: Path, content: bytes, most_lines: int) -> list[Sheet]:
    """A formula counts as the value that was saved with it."""
    try:
        if sum(entry.file_size for entry in zipfile.ZipFile(io.BytesIO(content)).infolist()) > _MOST_UNPACKED:
            raise InputError(f"{path} unpacks to more than {_MOST_UNPACKED // 2**20} MiB, the most that is taken.")
        with warnings.catch_warnings(action="ignore"):  # about styles and extensions, which are not read
            return _read_sheets(content, most_lines)
    except InputError:
        raise
    except Exception as error:
        raise InputError(
            f"{path} is an archive, but no .xlsx workbook that can be read ({error}). Unpack it, or save it as CSV."
        ) from error


def _read_sheets(content: bytes, most_lines: int) -> list[Sheet]:
    from openpyxl import load_workbook
    from openpyxl.reader.excel import ExcelReader

    saved = load_workbook(io.BytesIO(content), read_only=True, data_only=True)
    reader = ExcelReader(io.BytesIO(content), read_only=True)
    reader.read()
    stale = _asks_for_calculation(reader.archive.read(reader.parser.workbook_part_name))
    parts = {entry.name: relation.target for entry, relation in reader.parser.find_sheets()}
    sheets = []
    for values, formulas in zip(saved.worksheets, reader.wb.worksheets, strict=True):
        sheet = Sheet(values.title, values.sheet_state == "visible")
        _read_cells(sheet, values, formulas, stale, most_lines)
        with reader.archive.open(parts[sheet.name]) as xml:
            sheet.hidden = _hidden_lines(xml, most_lines)
        sheets.append(sheet)
    return sheets


def _asks_for_calculation(workbook_xml: bytes) -> bool:
    """A program that cannot calculate sets fullCalcOnLoad. openpyxl reports it as set where it is absent, too."""
    settings = ElementTree.fromstring(workbook_xml).find("{*}calcPr")
    return settings is not None and settings.get("fullCalcOnLoad") in _TRUE


def _hidden_lines(sheet_xml: IO[bytes], most_lines: int) -> set[int]:
    """Rows that were hidden or filtered out. openpyxl tells of them only if it holds the whole sheet in memory."""
    hidden = set()
    line = 0
    for _, element in ElementTree.iterparse(sheet_xml):
        if element.tag.endswith("}row"):
            line = int(float(element.get("r", line + 1)))
            if line > most_lines:
                break
            if element.get("hidden") in _TRUE:
                hidden.add(line)
            element.clear()
    return hidden


def _read_cells(sheet: Sheet, values: Any, formulas: Any, stale: bool, most_lines: int) -> None:
    for view in (values, formulas):
        view.reset_dimensions()  # some programs write them wrongly
    rows = zip(values.iter_rows(), formulas.iter_rows(), strict=True)
    formula_ends: dict[int, int] = {}  # for a column, the last line that an uncalculated formula fills
    width = 0
    for line, (saved, written) in enumerate(islice(rows, most_lines), start=1):
        texts = [_text(cell.value) for cell in saved[:_MOST_COLUMNS]]
        for column, cell in enumerate(written[:_MOST_COLUMNS]):
            if cell.data_type != "f":
                continue
            if _sums_up_its_column(cell):
                sheet.summaries.add((line, column))
            if _is_placeholder(saved[column], stale):
                last_line, last_column = _last_filled(cell)
                formula_ends.update(dict.fromkeys(range(column, min(last_column, _MOST_COLUMNS)), last_line))
        formula_ends = {column: end for column, end in formula_ends.items() if end >= line}
        width = max(width, len(texts), max(formula_ends, default=-1) + 1)
        texts += [""] * (width - len(texts))
        for column in formula_ends:
            texts[column] = _NOT_CALCULATED
            sheet.uncalculated.add((line, column))
        sheet.lines.append("\t".join(texts))


def _sums_up_its_column(formula: Any) -> bool:
    statistic = _STATISTIC.fullmatch(formula.value) if isinstance(formula.value, str) else None
    return statistic is not None and statistic["column"].upper() == formula.column_letter


def _is_placeholder(saved: Any, stale: bool) -> bool:
    """openpyxl saves no value with a formula, and XlsxWriter saves 0 unless it is given one."""
    if stale:
        return saved.value in (None, 0)
    return saved.value is None and saved.data_type != "str"  # a formula that gave empty text is marked as text


def _last_filled(formula: Any) -> tuple[int, int]:
    """The last row and column, from 1, that a formula fills. An array formula stands only in the first of its cells."""
    from openpyxl.utils import range_boundaries

    if isinstance(formula.value, str):
        return formula.row, formula.column
    _, _, last_column, last_row = range_boundaries(formula.value.ref)
    return last_row or formula.row, last_column or formula.column


def _cell_name(line: int, column: int) -> str:
    from openpyxl.utils import get_column_letter

    return f"{get_column_letter(column + 1)}{line}"


def _text(value: Any) -> str:
    if value is None:
        return ""
    if isinstance(value, int | float) and not isinstance(value, bool):
        return f"{value:.17e}"  # a form that cannot be taken for thousands
    text = " ".join(str(value).split())
    return '"' + text.replace('"', '""') + '"' if '"' in text else text
