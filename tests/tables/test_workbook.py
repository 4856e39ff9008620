"""Workbooks as XlsxWriter and openpyxl write them."""

import warnings
import zipfile

import openpyxl
import pytest
import xlsxwriter

import adaptsurr as asr
from adaptsurr.tables.text_table import read_table

HEADER = ["a", "lift"]


def read(path="book.xlsx"):
    return read_table(path, HEADER, most_rows=100).rows


def read_in_silence(path="book.xlsx"):
    with warnings.catch_warnings(action="error"):
        return read(path)


def with_xlsxwriter(rows, hidden=()):
    """A pair is a formula and its value."""
    with xlsxwriter.Workbook("book.xlsx") as book:
        sheet = book.add_worksheet("runs")
        for i, row in enumerate(rows):
            sheet.set_row(i, options={"hidden": i + 1 in hidden})
            for j, cell in enumerate(row):
                if isinstance(cell, tuple):
                    formula, value = cell
                    sheet.write_formula(i, j, formula, value=value)
                else:
                    sheet.write(i, j, cell)


def with_openpyxl(rows, hidden=()):
    book = openpyxl.Workbook()
    book.active.title = "runs"
    for row in rows:
        book.active.append(row)
    for line in hidden:
        book.active.row_dimensions[line].hidden = True
    book.save("book.xlsx")


either_writer = pytest.mark.parametrize("write", [with_xlsxwriter, with_openpyxl])


@either_writer
@pytest.mark.parametrize(("row", "cell"), [([1, "=2*A2"], "B2"), (["=1+1", "=2*A2"], "A2")])
def test_an_uncalculated_formula_is_refused_with_its_cell_and_the_cure(write, row, cell):
    write([HEADER, row])
    with pytest.raises(asr.InputError, match=f"#runs, line 2.*cell {cell} has a formula.*recalculate"):
        read()


def test_an_uncalculated_array_formula_that_starts_in_another_column_is_refused():
    with xlsxwriter.Workbook("book.xlsx") as book:
        sheet = book.add_worksheet()
        sheet.write_row(0, 0, ["a", "drag", "lift"])
        sheet.write_column(1, 0, [1, 2])
        sheet.write_array_formula("B2:C3", "{=A2:A3*{1,2}}")
    with pytest.raises(asr.InputError, match="cell C2 has a formula"):
        read()


@either_writer
def test_zeros_are_read_beside_a_formula_that_is_not_needed(write):
    write([[*HEADER, "twice"], [0, 0, "=2*B2"]])
    assert read_in_silence() == [[0, 0]]


def test_a_formula_that_was_given_its_value_is_read():
    with_xlsxwriter([HEADER, [1, ("=2*A2", 2)]])
    assert read_in_silence() == [[1, 2]]


def test_a_calculated_formula_may_be_zero():
    """A workbook that was calculated does not ask to be."""
    with_xlsxwriter([HEADER, [0, ("=2*A2", 0)], [1, ("=2*A3", 2)]])
    with zipfile.ZipFile("book.xlsx") as old, zipfile.ZipFile("calculated.xlsx", "w") as new:
        for name in old.namelist():
            new.writestr(name, old.read(name).replace(b' fullCalcOnLoad="1"', b""))
    assert read_in_silence("calculated.xlsx") == [[0, 0], [1, 2]]


@either_writer
def test_hidden_rows_are_named(write):
    write([HEADER, [1, 2], [3, 4], [5, 6], []], hidden=(2, 4, 5))
    with pytest.warns(UserWarning, match="#runs, lines 2, 4: hidden in the sheet, but read"):
        assert read() == [[1, 2], [3, 4], [5, 6]]


@either_writer
@pytest.mark.parametrize("margin", [[], [None]])
def test_run_names_are_no_comments(write, margin):
    write([margin + row for row in (["run", *HEADER], ["#1", 1, 2], ["# a remark"], ["#2", 3, 4])])
    assert read_in_silence() == [[1, 2], [3, 4]]


@either_writer
def test_a_summary_under_a_table_that_starts_in_column_b_is_refused(write):
    write([[None, "run", *HEADER], [None, "first", 1, 2], [None, "Average", 1, 2]])
    with pytest.raises(asr.InputError, match="line 3, column 'run': 'Average' looks like a summary"):
        read()


def test_a_summary_without_a_label_is_refused_by_its_formula():
    with_xlsxwriter([HEADER, [1, 2], [3, 4], [("=AVERAGE(A2:A3)", 2), ("=AVERAGE(B2:B3)", 3)]])
    with pytest.raises(asr.InputError, match="cell A4 is a summary of its column"):
        read()


def test_a_running_sum_is_no_summary():
    with_xlsxwriter([HEADER, [1, ("=SUM(A$2:A2)", 1)], [3, ("=SUM(A$2:A3)", 4)]])
    assert read_in_silence() == [[1, 1], [3, 4]]


@pytest.mark.parametrize("label", ["Average", "Std. dev.", "Max", "mean of all runs"])
def test_a_label_that_may_be_a_summarys_is_named(label):
    with_openpyxl([[*HEADER, "note"], [1, 2], [3, 4, label]])
    with pytest.warns(UserWarning, match=f"line 3: read as data, but a label such as '{label}'"):
        assert read() == [[1, 2], [3, 4]]


@either_writer
def test_a_named_run_of_uncalculated_formulas_does_not_vanish(write):
    write([["run", *HEADER], ["#1", "=1+1", "=2*B2"]])
    with pytest.raises(asr.InputError, match="cell B2 has a formula"):
        read()
