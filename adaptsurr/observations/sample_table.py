"""Tables of samples, whose columns match the problem's inputs and outputs by name."""

from __future__ import annotations

import csv
import math
import os
import warnings
from collections.abc import Iterable, Sequence
from typing import TextIO

from adaptsurr.descriptions.terms import TermSpec
from adaptsurr.errors import InputError
from adaptsurr.observations.observation import MAX_OUTPUTS, Observation
from adaptsurr.observations.store import MAX_SAMPLES
from adaptsurr.tables.text_table import read_table


def read_samples(path: str | os.PathLike[str], term: TermSpec) -> list[Observation]:
    """A row with empty outputs is a job that has not finished, and is left out. One with nan or failed is a failure."""
    inputs = term.input_labels
    outputs = term.output_names or term.output_labels(MAX_OUTPUTS)
    required = len(outputs) if term.output_names else 1
    table = read_table(path, [*inputs, *outputs[:required]], MAX_SAMPLES, more=outputs[required:])
    samples = []
    for i, row in enumerate(table.rows):
        z, y = ([value for value in part if value is not None] for part in (row[: len(inputs)], row[len(inputs) :]))
        if not z and not y:
            continue
        for j, value in enumerate(row[: len(inputs)]):
            if value is None or not math.isfinite(value):
                raise InputError(f"{table.place(i, j)}: an input must be a finite number.")
        if not all(map(math.isfinite, y)):
            samples.append(Observation(z, None, f"Marked as failed in {table.path.name}, line {table.lines[i]}."))
        elif None not in row:
            samples.append(Observation(z, tuple(y)))
        elif y:
            warnings.warn(f"{table.place(i, row.index(None))} is empty, so that row is left out.", stacklevel=2)
    return samples


def write_table(file: TextIO, header: Sequence[str], rows: Iterable[Sequence[float | None]]) -> None:
    """CSV at full precision. A name that a spreadsheet would run as a formula gets a leading apostrophe."""
    writer = csv.writer(file, lineterminator="\n")
    writer.writerow(f"'{name}" if name.lstrip().startswith(("=", "+", "-", "@")) else name for name in header)
    writer.writerows(rows)
