"""Turns a user's command into arguments that still work when the program runs in another folder."""

from __future__ import annotations

import os
import shutil
from typing import Any

from adaptsurr.basics.text import split_command
from adaptsurr.errors import InputError

_SHELL_OPERATORS = {"|", "<", ">", ">>", "&&", "2>&1"}


def argument_templates(command: Any, shell: bool, call_files: set[str]) -> list[str]:
    """Return a template for each argument, with the program first. A command for the shell stays one string.

    An argument that names a file in the current folder is made absolute, unless it is among `call_files`, of which
    each call has its own.
    """
    if shell:
        if not isinstance(command, str):
            raise InputError("With shell=True, the command must be one string.")
        return [command]
    program, *arguments = _words_of(command)
    return [_located_program(program, call_files), *(_absolute_if_here(word, call_files) for word in arguments)]


def _words_of(command: Any) -> list[str]:
    try:
        words = split_command(command) if isinstance(command, str) else [str(word) for word in command]
    except (TypeError, ValueError) as error:
        raise InputError(f"Cannot read the command {command!r:.200}: {error}.") from error
    if not words:
        raise InputError("The command is empty.")
    operators = _SHELL_OPERATORS & set(words)
    if isinstance(command, str) and operators:
        raise InputError(f"{operators.pop()} needs a shell. Pass shell=True, or use stdin= and output_file=.")
    return words


def _located_program(program: str, call_files: set[str]) -> str:
    """Return the name to start the program by. One on the PATH goes before a file in the current folder."""
    on_path = None if os.path.dirname(program) else shutil.which(program)
    if not on_path:
        return _absolute_if_here(program, call_files)
    return on_path if os.name == "nt" else program  # Windows itself looks for no .bat or .cmd


def _absolute_if_here(word: str, call_files: set[str]) -> str:
    """Return the word as an absolute path if it names a file here, or a folder with a separator in its path."""
    if os.path.isabs(word) or os.path.normpath(word) in call_files:
        return word
    is_path_of_folder = os.path.dirname(word) and os.path.isdir(word)
    if not os.path.isfile(word) and not is_path_of_folder:
        return word
    return os.path.abspath(word).replace("{", "{{").replace("}", "}}")  # braces in a path are no fields
