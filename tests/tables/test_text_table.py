"""Tables are read as people save them, and what is ambiguous is refused."""

from pathlib import Path

import openpyxl
import pandas as pd
import pytest

import adaptsurr as asr
from adaptsurr.observations.sample_table import read_samples, write_table
from adaptsurr.statement.any_problem import term_of
from adaptsurr.tables.files import MAX_BYTES
from tests.helpers import integral

PROBLEM = integral(input_names=["höhe"], output_names=["lift"])
CLEAN = "höhe,lift\n0.25,0.001\n0.5,-1234.5\n"


def read(content, problem=PROBLEM):
    """Save the content as a table, and return the inputs and outputs of each row that is read from it."""
    Path("table.csv").write_bytes(content.encode() if isinstance(content, str) else content)
    return [(*row.z, *(row.y or ["failed"])) for row in read_samples("table.csv", term_of(problem, None))]


SAVED = {
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252", "cp850")},
    "windows lines": CLEAN.replace("\n", "\r\n"),
    "old mac lines": CLEAN.replace("\n", "\r"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "quoted decimal commas": 'höhe,lift\n"0,25","0,001"\n"0,5","-1.234,5"\n',
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": "#  höhe     lift\n  ------  ------\n   0.25    0.001\n   0.5  -1234.5\n",
    "fortran": "höhe lift\n2.5D-1 1.0d-3\n0.5 -0.12345+004\n",
    "title and empty rows": "Run 7, final\n\n" + CLEAN.replace("\n", "\n,\n"),
    "a title with an empty quoted cell": '""\t(draft)\n' + CLEAN,
    "letter case": CLEAN.upper(),
    "extra columns": "job,lift,note,höhe\n1,0.001,ok,0.25\n2,-1234.5,,0.5\n",
    "joined files": "höhe,lift\n0.25,0.001\nlift,höhe\n-1234.5,0.5\n",
    "units in the header": CLEAN.replace("höhe,lift", "Höhe [km],lift (-)"),
    "units under the header": CLEAN.replace("lift\n", "lift\nkm,1\n"),
    "units and spaces": "höhe [km]  lift (kN m)\n0.25 0.001\n0.5 -1234.5\n",
    "units under spaces": "höhe lift\n[km] [kN m]\n0.25 0.001\n0.5 -1234.5\n",
    "run names": "run,höhe,lift\n#1,0.25,0.001\n# 2 more to come\n#2,0.5,-1234.5\n",
    "run names and spaces": "run höhe lift\n#1 0.25 0.001\n#2 is 5 times slower\n#2 0.5 -1234.5\n",
    "unfinished job": CLEAN + "0.75,\n",
}


@pytest.mark.parametrize("content", SAVED.values(), ids=SAVED)
def test_a_table_reads_the_same_however_it_was_saved(content):
    assert read(content) == [(0.25, 0.001), (0.5, -1234.5)]


@pytest.mark.parametrize("mark", ["nan", "FAILED", "#DIV/0!", "******"])
def test_a_mark_of_failure_is_a_failed_job(mark):
    assert read(f"höhe,lift\n0.25,{mark}\n") == [(0.25, "failed")]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("höhe;lift\n1;1.234\n", "table.csv, line 2, column 'lift': '1.234' may have a decimal mark"),
        ("höhe,lift\n0,25,0,001\n", "line 2: expected 2 cells.*semicolons"),
        ("höhe,lift\n0.25,3 kN\n", "line 2, column 'lift': '3 kN' is not a number"),
        ("höhe,lift\n,3\n", "line 2, column 'höhe': an input must be"),
        ("höhe,lift,lift\n1,2,3\n", "line 1: exactly one column must be named 'lift'"),
        ("höhe,lift_kN\n1,2\n", "no column is named 'lift'.*rename it"),
        ("höhe,lift [kN],lift [lbf]\n1,2,3\n", "exactly one column must be named 'lift'; found columns 2 and 3"),
        ("höhe,lift [kN]\n1,2\nhöhe,lift [N]\n2,3\n", "line 3: lift is in N here, but in kN above"),
        ("höhe,lift\n0.2x,1\n", "line 2, column 'höhe': '0.2x' is not a number"),
        ("0.25,0.001\n", "needs a header row"),
        ('höhe,lift\n1,"2\n3,4\n', "quotation mark"),
        ("job,höhe,lift\n1,1,2\nMean,1,2\n", "line 3.*summary"),
        (b"PK\x03\x04", "no .xlsx workbook"),
        pytest.param("höhe,lift\n" + "1,2\n" * 100_001, "more than 100000 rows", id="long"),
    ],
)
def test_what_is_ambiguous_is_refused_with_its_place(content, message):
    with pytest.raises(asr.InputError, match=message):
        read(content)


@pytest.mark.parametrize(
    "content",
    [
        "höhe,lift\n#1,5\n0.5,2\n",
        "höhe lift\n# 1 5\n0.5 2\n",
        "job,höhe,lift\n#1,1,5\n2,0.5,2\n",
        "job,höhe,lift\n#old,1,5\nnew,0.5,2\n",
    ],
)
def test_a_row_that_is_commented_out_is_named(content):
    with pytest.warns(UserWarning, match="line 2: left out, since # begins a comment"):
        assert read(content) == [(0.5, 2)]


def write_workbook(**sheets):
    book = openpyxl.Workbook()
    book.active.append(["Notes on the runs"])
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save("book.xlsx")


def test_samples_and_controls_are_found_in_their_sheets():
    rows = [["Run 7"], [], [None, "lift [kN]", "note", "höhe"], [None, 1.234, 'a "b"\nc', 1], [None, "#N/A", None, 2]]
    write_workbook(runs=rows, thrust=[["t", "u"], ["s", "N"], [0, 5], [2, 7.5]])
    observations = read_samples("book.xlsx", term_of(PROBLEM, None))
    assert [observation.z for observation in observations] == [[1], [2]]
    assert [observation.y for observation in observations] == [(1.234,), None]
    assert asr.Control.from_csv("book.xlsx", "u")(3.0) == 7.5


def test_of_two_sheets_with_the_columns_one_must_be_chosen():
    write_workbook(old=[["höhe", "lift"], [1, 2]], new=[["höhe", "lift"], [1, 3]])
    with pytest.raises(asr.InputError, match=r"\['old', 'new'\].*book.xlsx#old"):
        read_samples("book.xlsx", term_of(PROBLEM, None))
    assert read_samples("book.xlsx#new", term_of(PROBLEM, None))[0].y == (3,)


def test_a_formula_that_was_never_calculated_is_no_unfinished_job():
    write_workbook(runs=[["höhe", "lift"], [1, "=2*A2"]])
    with pytest.raises(asr.InputError, match=r"#runs, line 2, column 'lift'.*without a saved value"):
        read_samples("book.xlsx", term_of(PROBLEM, None))


def test_the_columns_of_a_dataframe_may_have_units():
    frame = pd.DataFrame({"lift [kN]": [3.0], "höhe (km)": [0.5]})
    z, y = asr.Refinement(PROBLEM, data=frame, budget=0).result.samples
    assert z.tolist() == [[0.5]]
    assert y.tolist() == [[3]]


def test_a_file_over_the_limit_is_refused():
    with pytest.raises(asr.InputError, match="larger than 32 MiB"):
        read(b" " * (MAX_BYTES + 1))


def test_written_names_are_no_formulas_and_read_back():
    with open("out.csv", "w") as file:
        write_table(file, ["=1+1", "a,b"], [[0.1 + 0.2, 1e-300]])
    text = Path("out.csv").read_text()
    assert text.startswith("'=1+1")
    assert read(text, integral(input_names=["=1+1"], output_names=["a,b"])) == [(0.1 + 0.2, 1e-300)]
