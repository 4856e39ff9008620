"""Tables of samples, whose columns match the problem's inputs and outputs by name."""

from __future__ import annotations

import csv
from collections.abc import Iterable, Sequence
from typing import TextIO


def write_table(file: TextIO, header: Sequence[str], rows: Iterable[Sequence[float | None]]) -> None:
    """CSV at full precision. A name that a spreadsheet would run as a formula gets a leading apostrophe."""
    writer = csv.writer(file, lineterminator="\n")
    writer.writerow(f"'{name}" if name.lstrip().startswith(("=", "+", "-", "@")) else name for name in header)
    writer.writerows(rows)
