"""Text from and for places that need not speak UTF-8: solvers, pipes, consoles and Windows command lines."""

from __future__ import annotations

import locale
import os
import shlex
import subprocess
from collections.abc import Sequence
from contextlib import suppress

_UTF16_MARK = b"\xff\xfe"  # the byte order mark of little-endian UTF-16
# ASCII text in UTF-16 has a zero in every second byte, and other encodings have none. Asking for only one byte in
# this many leaves room for characters beyond ASCII.
_BYTES_PER_ZERO = 3


def decoded(content: bytes) -> str:
    """Return the text that a program wrote in UTF-8, little-endian UTF-16 or a legacy code page.

    No byte is lost: one that cannot be decoded is shown as an escape.
    """
    if _looks_like_utf16(content):
        return content.decode("utf-16-le", "backslashreplace").removeprefix("\ufeff")
    for encoding in ("utf-8-sig", locale.getpreferredencoding(False), "cp1252"):
        with suppress(UnicodeError):
            return content.decode(encoding)
    return content.decode("utf-8", "backslashreplace")


def _looks_like_utf16(content: bytes) -> bool:
    zero_high_bytes = content[1::2].count(0)
    return zero_high_bytes > len(content) // _BYTES_PER_ZERO or content.startswith(_UTF16_MARK)


def printable(text: str, encoding: str | None = None) -> str:
    """Return the text with escapes for NUL and for the characters that `encoding`, by default UTF-8, lacks.

    Even UTF-8 lacks the lone surrogates by which Python stands in for bytes that it could not decode.
    """
    encoding = encoding or "utf-8"
    without_nul = text.replace("\0", "\\x00")
    return without_nul.encode(encoding, "backslashreplace").decode(encoding)


def split_command(command: str, windows: bool = os.name == "nt") -> list[str]:
    """Split a command line into its words. On Windows a backslash is part of a path, and only double quotes group."""
    if not windows:
        return shlex.split(command)
    lexer = shlex.shlex(command, posix=True)
    lexer.whitespace_split = True
    lexer.commenters = ""
    lexer.escape = ""
    lexer.quotes = '"'
    return list(lexer)


def join_command(words: Sequence[str], windows: bool = os.name == "nt") -> str:
    """Join words into a command line, quoted as the platform needs."""
    return subprocess.list2cmdline(words) if windows else shlex.join(words)
