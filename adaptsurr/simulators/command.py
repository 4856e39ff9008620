"""An external program as the true g."""

from __future__ import annotations

import copy
import os
import re
import shutil
import tempfile
import time
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from adaptsurr.basics.labels import LabelError
from adaptsurr.basics.text import decoded, split_command
from adaptsurr.errors import InputError
from adaptsurr.observations.observation import observation_of
from adaptsurr.simulators import ending, faults
from adaptsurr.simulators.evaluation import MAX_OUTPUT_BYTES, checked_timeout, outputs_in_order
from adaptsurr.simulators.printed_outputs import printed_outputs
from adaptsurr.simulators.process import Child, describe
from adaptsurr.simulators.template import Template

if TYPE_CHECKING:
    from adaptsurr.descriptions.terms import TermSpec
    from adaptsurr.statement.problem import Problem

_STDIN, _STDOUT, _STDERR = "stdin.txt", "stdout.txt", "stderr.txt"
_NO_PROGRAM = re.compile(r"^\S*sh: .*: (command )?not found$", re.MULTILINE)
_ECHO = 0.1  # s, for a signal that ended the program to reach this process too
_SHOWN = 600  # bytes from the end of each stream, in a failure's reason


class Command:
    """Runs a program for each query, in a new folder. Inputs go in braces by name: "solver {alpha} {mach}".

    Args:
        command: A list of arguments, or a string that is split as a shell would. An argument that names a file in
            the current folder is made absolute.
        timeout: Seconds after which the program, and all that it started, is ended and the query has failed.
        stdin: A template of the text to type in.
        input_files: For each file to write into the call's folder, the path of its template.
        output_file: Read the outputs from this file, not from standard output.
        parse: Turns that text into the outputs. The default takes `name = value` lines, or the last line's numbers.
        folder: Where the calls' folders go. By default, among the system's temporary files.
        keep: Keep the folders of successful calls too. A failed call's is always kept.
        shell: Give the string to the system's shell, for pipes and variables.
    """

    def __init__(
        self,
        command: str | Sequence[str | os.PathLike[str]],
        timeout: float | None = None,
        *,
        stdin: str | None = None,
        input_files: Mapping[str, str | os.PathLike[str]] | None = None,
        output_file: str | None = None,
        parse: Callable[[str], Any] | None = None,
        folder: str | os.PathLike[str] | None = None,
        keep: bool = False,
        shell: bool = False,
    ) -> None:
        if parse is not None and not callable(parse):
            raise InputError(f"parse must be a function of the output's text; got {parse!r:.100}.")
        self._files = {_inside(name): _template_text(path) for name, path in (input_files or {}).items()}
        self._output = _inside(output_file or _STDOUT)
        self._arguments = _arguments(command, shell, own_files={*self._files, self._output})
        self._files[_STDIN] = stdin or ""
        self._timeout, self._parse, self._keep, self._shell = checked_timeout(timeout), parse, keep, shell
        self._folder = None if folder is None else Path(folder).expanduser().absolute()
        self._inputs: Sequence[str] | None = None
        self._outputs: Sequence[str] | None = None

    def __repr__(self) -> str:
        return f"Command({' '.join(self._arguments)!r})"

    def for_problem(self, problem: Problem, term: str | None = None) -> Command:
        """A copy that knows the problem's names, and so can be called by hand. `refine` does this itself."""
        from adaptsurr.statement.problem import term_of

        return self.for_term(term_of(problem, term))

    def for_term(self, term: TermSpec) -> Command:
        bound = copy.copy(self)
        vars(bound).update(_inputs=term.input_labels, _outputs=term.output_names)
        fields = [Template(text, term.input_labels).fields for text in [*self._arguments, *self._files.values()]]
        if not any(fields):
            raise InputError(
                f"{self!r} passes no input to the program. Write {{{term.input_labels[0]}}} where it goes: in the "
                "command, in stdin, or in a template listed in input_files."
            )
        return bound

    def __call__(self, z: np.ndarray) -> np.ndarray:
        names = self._inputs or [f"z{i}" for i in range(len(z))]
        values = dict(zip(names, map(float, z), strict=True))
        try:
            arguments = [Template(text, names).fill(values) for text in self._arguments]
            files = {name: Template(text, names).fill(values) for name, text in self._files.items()}
        except InputError as error:
            raise InputError(f"{error} To call a Command yourself, use its for_problem(problem).") from None
        ending.hold()
        try:
            folder = self._prepare(files)
            status, failure = self._run(arguments, folder)
        except OSError as error:
            raise faults.Unavailable(f"Cannot run {arguments[0]}: {error}.") from error
        if failure is None:
            try:
                y = self._read(folder / self._output, list(values.values()))
            except LabelError:
                raise
            except Exception as error:
                failure = f"gave no usable {self._output}: {error}"
            else:
                if not self._keep:
                    shutil.rmtree(folder, ignore_errors=True)
                return y
        said = "".join(f"\n{name}: {text}" for name in (_STDOUT, _STDERR) if (text := _tail(folder / name)))
        if self._shell and _NO_PROGRAM.search(_tail(folder / _STDERR)):  # a pipe has the status of its last program
            status = 127
        time.sleep(_ECHO)
        raise faults.of_status(
            status, f"`{' '.join(arguments):.300}` {failure.rstrip('.')}. It ran in a new folder, {folder}{said}"
        )

    def sources(self) -> list[bytes]:
        """The templates, and the files that the command names: as much of the simulator as can be seen from here."""
        named = [
            Path(word).read_bytes()
            for word in self._arguments
            if os.path.isfile(word) and os.path.getsize(word) < 2**28
        ]
        return [*named, *(text.encode("utf-8", "surrogateescape") for text in self._files.values())]

    def _prepare(self, files: Mapping[str, str]) -> Path:
        if self._folder:
            self._folder.mkdir(parents=True, exist_ok=True)
        folder = Path(tempfile.mkdtemp(prefix="call-" if self._folder else "adaptsurr-call-", dir=self._folder))
        for name, text in files.items():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            (folder / name).write_bytes(text.encode("utf-8", "surrogateescape"))
        return folder

    def _run(self, arguments: list[str], folder: Path) -> tuple[int, str | None]:
        """The exit status, which is zero if we ended it, and why the call failed, if it did."""
        start = time.monotonic()
        with (
            (folder / _STDIN).open() as stdin,
            (folder / _STDOUT).open("w") as out,
            (folder / _STDERR).open("w") as err,
        ):
            options = {"cwd": folder, "stdin": stdin, "stdout": out, "stderr": err, "shell": self._shell}
            with Child(arguments[0] if self._shell else arguments, **options) as child:
                while (status := child.status()) is None:
                    ending.check_stop()
                    if self._timeout is not None and time.monotonic() - start > self._timeout:
                        return 0, f"timed out after {self._timeout:g} s"
                    if failure := _too_large(folder / self._output):
                        return 0, failure
        return status, describe(status) if status else _too_large(folder / self._output)

    def _read(self, path: Path, z: list[float]) -> np.ndarray:
        text = re.sub(r"\r\n?", "\n", decoded(path.read_bytes()))
        parsed = self._parse(text) if self._parse else printed_outputs(text, self._outputs)
        outcome = observation_of(z, outputs_in_order(parsed, self._outputs, z))
        if outcome.failure:
            raise ValueError(outcome.failure)
        return np.array(outcome.y)


def _arguments(command: Any, shell: bool, own_files: set[str]) -> list[str]:
    if shell:
        if not isinstance(command, str):
            raise InputError("With shell=True, the command must be one string.")
        return [command]
    try:
        words = split_command(command) if isinstance(command, str) else list(map(str, command))
    except (TypeError, ValueError) as error:
        raise InputError(f"Cannot read the command {command!r:.200}: {error}.") from error
    if not words:
        raise InputError("The command is empty.")
    if isinstance(command, str) and (operators := {"|", "<", ">", ">>", "&&", "2>&1"} & set(words)):
        raise InputError(f"{operators.pop()} needs a shell. Pass shell=True, or use stdin= and output_file=.")

    def found(word: str, is_program: bool) -> str:
        on_path = is_program and not os.path.dirname(word) and shutil.which(word)
        here = os.path.isfile(word) or (os.path.dirname(word) and os.path.isdir(word))
        if here and not on_path and os.path.normpath(word) not in own_files and not os.path.isabs(word):
            return os.path.abspath(word).replace("{", "{{").replace("}", "}}")
        return on_path if on_path and os.name == "nt" else word  # Windows itself looks for no .bat or .cmd

    return [found(word, i == 0) for i, word in enumerate(words)]


def _inside(name: str) -> str:
    if Path(name).is_absolute() or ".." in Path(name).parts:
        raise InputError(f"{name} must be a relative path inside the call's folder, or calls would share the file.")
    return os.path.normpath(name)


def _template_text(path: str | os.PathLike[str]) -> str:
    try:
        return Path(path).read_bytes().decode("utf-8", "surrogateescape")  # so a deck keeps its own encoding
    except (OSError, ValueError) as error:
        raise InputError(
            f"input_files maps each name to the path of its template. Cannot read one: {error}."
        ) from error


def _too_large(path: Path) -> str | None:
    if path.is_file() and path.stat().st_size > MAX_OUTPUT_BYTES:
        return f"wrote more than {MAX_OUTPUT_BYTES // 2**20} MiB to {path.name}, the most that is read"
    return None


def _tail(path: Path) -> str:
    if not path.is_file():
        return ""
    with path.open("rb") as file:
        start = file.seek(max(path.stat().st_size - _SHOWN, 0) // 2 * 2)
        content = file.read(_SHOWN + 1)
    return decoded(re.sub(rb"^[\x80-\xbf]{1,3}", b"", content) if start else content).strip()  # less a cut letter
