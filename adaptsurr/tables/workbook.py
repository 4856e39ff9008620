"""Turns the sheets of an .xlsx workbook into lines of text, with tabs between the cells.

A formula counts as the value that was saved with it. openpyxl gives either those values or the formulas, so each sheet
is read both ways. That shows what the text cannot: formulas that were never calculated, and those that sum up a column.
openpyxl is imported only once there is a workbook to read.
"""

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

_MOST_UNPACKED_BYTES = 256 * 2**20  # a small archive may unpack to more than memory holds
_MOST_COLUMNS = 2000  # room for the most outputs that g may have. A stray cell far to the right widens every line
_NOT_CALCULATED = "a formula without a saved value"  # stands in the cell, so that its row is neither empty nor units
_FORMULA_TYPE = "f"  # openpyxl's `data_type` of a cell with a formula
_XML_TRUE = ("1", "true")
_STATISTIC = re.compile(  # of part of one column, as =AVERAGE(B2:B9)
    r"=(?:_xlfn\.)?(?:SUM|AVERAGEA?|MEDIAN|MIN|MAX|COUNTA?|(?:STDEV|VAR)\.?[SP]?|SUBTOTAL)"
    r"\((?:\d+, ?)?\$?(?P<column>[A-Z]+)\$?\d+:\$?(?P=column)\$?\d+\)",
    re.IGNORECASE,
)


@dataclass
class Sheet:
    """One sheet as text, and what the text cannot show. Lines count from 1, as the sheet's rows do, and columns from 0.

    Attributes:
        name: Its title.
        visible: Whether a spreadsheet program shows it.
        lines: Its rows, with tabs between the cells.
        uncalculated: The (line, column) of each cell whose formula has no saved value.
        summaries: The (line, column) of each cell that has a statistic of its own column.
        hidden: The lines that were hidden or filtered out.
    """

    name: str
    visible: bool
    lines: list[str] = field(default_factory=list)
    uncalculated: set[tuple[int, int]] = field(default_factory=set)
    summaries: set[tuple[int, int]] = field(default_factory=set)
    hidden: set[int] = field(default_factory=set)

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
    """Return the first `most_lines` of each sheet in a workbook's bytes. `path` is for messages."""
    try:
        entries = zipfile.ZipFile(io.BytesIO(content)).infolist()
        if sum(entry.file_size for entry in entries) > _MOST_UNPACKED_BYTES:
            raise InputError(
                f"{path} unpacks to more than {_MOST_UNPACKED_BYTES // 2**20} MiB, the most that is taken."
            )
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

    book_of_values = load_workbook(io.BytesIO(content), read_only=True, data_only=True)
    reader = ExcelReader(io.BytesIO(content), read_only=True)  # gives the formulas, and also the archive's XML
    reader.read()
    needs_calculation = _asks_for_calculation(reader.archive.read(reader.parser.workbook_part_name))
    xml_file_of = {entry.name: relation.target for entry, relation in reader.parser.find_sheets()}

    sheets = []
    for values, formulas in zip(book_of_values.worksheets, reader.wb.worksheets, strict=True):
        sheet = Sheet(values.title, visible=values.sheet_state == "visible")
        _read_cells(sheet, values, formulas, needs_calculation, most_lines)
        with reader.archive.open(xml_file_of[sheet.name]) as xml:
            sheet.hidden = _hidden_lines(xml, most_lines)
        sheets.append(sheet)
    return sheets


def _asks_for_calculation(workbook_xml: bytes) -> bool:
    """Return whether fullCalcOnLoad is set, as it is by a program that cannot calculate.

    This reads the XML, since openpyxl also reports the flag as set where it is absent.
    """
    settings = ElementTree.fromstring(workbook_xml).find("{*}calcPr")
    return settings is not None and settings.get("fullCalcOnLoad") in _XML_TRUE


def _hidden_lines(sheet_xml: IO[bytes], most_lines: int) -> set[int]:
    """Return the rows that were hidden or filtered out. openpyxl tells only if it holds the whole sheet in memory."""
    hidden = set()
    line = 0
    for _, element in ElementTree.iterparse(sheet_xml):
        if not element.tag.endswith("}row"):
            continue
        line = int(float(element.get("r", line + 1)))  # a row need not give its number
        if line > most_lines:
            break
        if element.get("hidden") in _XML_TRUE:
            hidden.add(line)
        element.clear()
    return hidden


def _read_cells(sheet: Sheet, values: Any, formulas: Any, needs_calculation: bool, most_lines: int) -> None:
    """Fill in the sheet's `lines`, `summaries` and `uncalculated`, from openpyxl's two views of it."""
    values.reset_dimensions()  # some programs write them wrongly
    formulas.reset_dimensions()
    rows = zip(values.iter_rows(), formulas.iter_rows(), strict=True)
    uncalculated_until: dict[int, int] = {}  # for a column, the last line that an uncalculated formula fills
    width = 0
    for line, (value_cells, formula_cells) in enumerate(islice(rows, most_lines), start=1):
        for column, cell in enumerate(formula_cells[:_MOST_COLUMNS]):
            if cell.data_type != _FORMULA_TYPE:
                continue
            if _sums_up_its_column(cell):
                sheet.summaries.add((line, column))
            if _is_placeholder(value_cells[column], needs_calculation):
                last_line, last_column = _last_cell_filled_by(cell)
                # `last_column` counts from 1, so it is one past the last index.
                for filled_column in range(column, min(last_column, _MOST_COLUMNS)):
                    uncalculated_until[filled_column] = last_line
        uncalculated_until = {column: last for column, last in uncalculated_until.items() if last >= line}

        texts = [_cell_text(cell.value) for cell in value_cells[:_MOST_COLUMNS]]
        width = max(width, len(texts), max(uncalculated_until, default=-1) + 1)
        texts += [""] * (width - len(texts))
        for column in uncalculated_until:
            texts[column] = _NOT_CALCULATED
            sheet.uncalculated.add((line, column))
        sheet.lines.append("\t".join(texts))


def _sums_up_its_column(formula: Any) -> bool:
    statistic = _STATISTIC.fullmatch(formula.value) if isinstance(formula.value, str) else None
    return statistic is not None and statistic["column"].upper() == formula.column_letter


def _is_placeholder(saved: Any, needs_calculation: bool) -> bool:
    """Return whether a formula's saved value is no result. openpyxl saves none, and XlsxWriter 0 unless given one."""
    if needs_calculation:
        return saved.value in (None, 0)
    return saved.value is None and saved.data_type != "str"  # a formula that gave empty text is marked as text


def _last_cell_filled_by(formula: Any) -> tuple[int, int]:
    """Return the last row and column, both from 1. An array formula fills a range, but stands in its first cell."""
    from openpyxl.utils import range_boundaries

    if isinstance(formula.value, str):
        return formula.row, formula.column
    _, _, last_column, last_row = range_boundaries(formula.value.ref)
    return last_row or formula.row, last_column or formula.column  # a range such as B:B or 2:2 has None for one


def _cell_name(line: int, column: int) -> str:
    """Return a cell's name as a spreadsheet shows it, such as B7."""
    from openpyxl.utils import get_column_letter

    return f"{get_column_letter(column + 1)}{line}"


def _cell_text(value: Any) -> str:
    """Return a cell's value as a field of tab-separated text."""
    if value is None:
        return ""
    if isinstance(value, int | float) and not isinstance(value, bool):
        return f"{value:.17e}"  # with every digit, in a form that cannot be taken for thousands
    text = " ".join(str(value).split())
    if '"' in text:
        return '"' + text.replace('"', '""') + '"'
    return text
