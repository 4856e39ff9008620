"""Text from and for places that need not speak UTF-8: solvers, pipes, consoles and Windows command lines."""

from __future__ import annotations

import locale
import os
import shlex
import subprocess
from collections.abc import Sequence
from contextlib import suppress


def decoded(content: bytes) -> str:
    """What a program wrote, in UTF-8, UTF-16 or a legacy code page. No byte is lost."""
    if content[1::2].count(0) > len(content) // 3 or content.startswith(b"\xff\xfe"):
        return content.decode("utf-16-le", "backslashreplace").removeprefix("\ufeff")
    for encoding in ("utf-8-sig", locale.getpreferredencoding(False), "cp1252"):
        with suppress(UnicodeError):
            return content.decode(encoding)
    return content.decode("utf-8", "backslashreplace")


def printable(text: str, encoding: str | None = None) -> str:
    """With escapes for what `encoding` lacks. Even UTF-8 lacks the stand-ins for bytes that could not be decoded."""
    encoding = encoding or "utf-8"
    return text.replace("\0", "\\x00").encode(encoding, "backslashreplace").decode(encoding)


def split_command(command: str, windows: bool = os.name == "nt") -> list[str]:
    """On Windows a backslash is part of a path, and only double quotes group."""
    if not windows:
        return shlex.split(command)
    lexer = shlex.shlex(command, posix=True)
    lexer.whitespace_split, lexer.commenters, lexer.escape, lexer.quotes = True, "", "", '"'
    return list(lexer)


def join_command(words: Sequence[str], windows: bool = os.name == "nt") -> str:
    return subprocess.list2cmdline(words) if windows else shlex.join(words)
