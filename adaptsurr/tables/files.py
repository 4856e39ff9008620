"""From a table's file to its lines of text, in whichever encoding it was saved."""

from __future__ import annotations

import codecs
import re
from collections.abc import Iterator
from pathlib import Path

from adaptsurr.errors import InputError

MAX_BYTES = 32 * 2**20  # the whole file is held in memory, several times over

_ZIP_SIGNATURE = b"PK\x03\x04"  # an .xlsx workbook is a zip archive
_BINARY_SIGNATURES = (b"\xd0\xcf\x11\xe0", b"SQLite format", b"\x1f\x8b")  # an .xls workbook, a store, and gzip

# UTF-32 comes first, since its little-endian mark begins with that of UTF-16.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# Digits are the same in all of these, so the names in the header are all that a wrong guess could spoil.
_ENCODINGS = ("utf-8", "cp1252", "cp1250", "cp1251", "cp1253", "cp932", "gbk", "cp949", "cp850", "cp437", "mac_roman")
_UTF16_SHARE_OF_ZEROS = 0.25  # of the bytes. Digits in UTF-16 are half zeros, and the encodings above have none
_INVISIBLE = re.compile("[\ufeff\u200b\x1a\x00]")  # a byte order mark, a zero-width space, DOS's end of file, and NUL


def read_content(path: Path) -> bytes:
    """Return the file's bytes, unless it is too large or plainly no table."""
    try:
        with path.open("rb") as file:
            content = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from error
    if len(content) > MAX_BYTES:
        raise InputError(f"{path} is larger than {MAX_BYTES // 2**20} MiB, the most that is taken.")
    if content.startswith(_BINARY_SIGNATURES):
        raise InputError(
            f"{path} is not text. Save a workbook as .xlsx, unpack an archive, and give a store as store=."
        )
    return content


def is_zip_archive(content: bytes) -> bool:
    return content.startswith(_ZIP_SIGNATURE)


def lines_in_each_encoding(content: bytes) -> Iterator[list[str]]:
    """Yield the file's lines once for each encoding that it may have, the likeliest first."""
    for encoding in _possible_encodings(content):
        yield _split_lines(content.decode(encoding, "replace"))


def _possible_encodings(content: bytes) -> tuple[str, ...]:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if content.startswith(mark):
            return (encoding,)
    if content.count(0) > _UTF16_SHARE_OF_ZEROS * len(content):
        zeros_come_second = content[1::2].count(0) > content[::2].count(0)
        return ("utf-16-le",) if zeros_come_second else ("utf-16-be",)
    return ("utf-8",) if content.isascii() else _ENCODINGS


def _split_lines(text: str) -> list[str]:
    # Several \r before a \n are one line end, as when a program on Windows writes \r\n to a file in text mode.
    return re.split(r"\r*\n|\r", _INVISIBLE.sub("", text))
