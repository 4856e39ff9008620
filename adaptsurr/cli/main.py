"""The entry point. It answers --help and --version before anything slow is imported."""

from __future__ import annotations

import gc
import io
import os
import sys

from adaptsurr import __version__
from adaptsurr.cli import help as texts
from adaptsurr.cli.exits import INTERRUPTED, report_error
from adaptsurr.cli.locations import GROUPS, bundled
from adaptsurr.errors import AdaptsurrError, unknown_name


def main(argv: list[str] | None = None) -> int:
    arguments = sys.argv[1:] if argv is None else argv
    gc.set_threshold(100_000)  # going through torch's and MLflow's objects took a tenth of a short run
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")  # messages have Greek letters, and some consoles do not
    try:
        return _dispatch(arguments)
    except AdaptsurrError as error:
        return report_error(error)
    except KeyboardInterrupt:
        return INTERRUPTED


def _dispatch(arguments: list[str]) -> int:
    verb = next((argument for argument in arguments if not argument.startswith("-")), None)
    if "--version" in arguments:
        print(f"adaptsurr {__version__}")
        return 0
    if verb is None:
        print(texts.OVERVIEW)
        return 0 if set(arguments) <= {"-h", "--help"} else 2
    if verb not in texts.VERBS:
        raise unknown_name("verb", verb, texts.VERBS)
    rest = list(arguments)
    rest.remove(verb)
    if {"-h", "--help"} & set(rest):
        print(texts.VERBS[verb].format(**{group: ", ".join(bundled(group)) for group in GROUPS}))
        return 0
    if verb == "new":
        from adaptsurr.cli.new import new

        return new(rest)
    if verb == "export":
        from adaptsurr.cli.export import export

        return export(rest)

    os.environ.setdefault("MLFLOW_DISABLE_TELEMETRY", "true")
    os.environ.setdefault("MLFLOW_LOGGING_LEVEL", "WARNING")
    from adaptsurr.cli.launch import launch

    return launch(verb, rest)
