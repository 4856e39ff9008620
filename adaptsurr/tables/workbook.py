"""The sheets of an .xlsx workbook, each as lines of text with tabs between the cells."""

from __future__ import annotations

import io
import warnings
import zipfile
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

from adaptsurr.errors import InputError

_MOST_UNPACKED = 256 * 2**20  # bytes
_MOST_COLUMNS = 2000
_NOT_CALCULATED = "a formula without a saved value"


class Sheet(NamedTuple):
    name: str
    visible: bool
    lines: list[str]


def read_sheets(path: Path, content: bytes, most_lines: int) -> list[Sheet]:
    """A formula counts as the value that was saved with it."""
    import openpyxl

    try:
        if sum(entry.file_size for entry in zipfile.ZipFile(io.BytesIO(content)).infolist()) > _MOST_UNPACKED:
            raise InputError(f"{path} unpacks to more than {_MOST_UNPACKED // 2**20} MiB, the most that is taken.")
        with warnings.catch_warnings(action="ignore"):  # about styles and extensions, which are not read
            values, formulas = (
                openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=saved) for saved in (True, False)
            )
            return [
                Sheet(sheet.title, sheet.sheet_state == "visible", list(islice(_lines(sheet, twin), most_lines)))
                for sheet, twin in zip(values.worksheets, formulas.worksheets, strict=True)
            ]
    except InputError:
        raise
    except Exception as error:
        raise InputError(
            f"{path} is an archive, but no .xlsx workbook that can be read ({error}). Unpack it, or save it as CSV."
        ) from error


def _lines(values: Any, formulas: Any) -> Iterator[str]:
    for sheet in (values, formulas):
        sheet.reset_dimensions()  # some programs write them wrongly
    width = 0
    for row, written in zip(values.iter_rows(), formulas.iter_rows(values_only=True), strict=True):
        cells = [_text(*pair) for pair in islice(zip(row, written, strict=True), _MOST_COLUMNS)]
        width = max(width, len(cells))
        yield "\t".join(cells + [""] * (width - len(cells)))


def _text(cell: Any, written: Any) -> str:
    value = cell.value
    if value is None:  # a formula that gave empty text is marked as text
        return _NOT_CALCULATED if written is not None and cell.data_type != "str" else ""
    if isinstance(value, int | float) and not isinstance(value, bool):
        return f"{value:.17e}"  # a form that cannot be taken for thousands
    text = " ".join(str(value).split())
    return '"' + text.replace('"', '""') + '"' if '"' in text else text
