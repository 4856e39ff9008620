"""The entry point. It answers --help and --version before anything slow is imported."""

from __future__ import annotations

import gc
import io
import os
import sys
from importlib import import_module

from adaptsurr import __version__
from adaptsurr.cli.exit_status import BAD_INPUT, DONE, INTERRUPTED, report_error
from adaptsurr.cli.help import OVERVIEW, VERBS, verb_help
from adaptsurr.errors import AdaptsurrError, unknown_name

# New objects between collections of garbage. With Python's default, going through torch's and MLflow's objects took a
# tenth of a short run.
GC_THRESHOLD = 100_000

_HELP_FLAGS = {"-h", "--help"}
_VERBS_WITHOUT_HYDRA = ("new", "export")


def main(argv: list[str] | None = None) -> int:
    """Run the command with these arguments, or else with the process's own, and return its exit status."""
    arguments = sys.argv[1:] if argv is None else argv
    gc.set_threshold(GC_THRESHOLD)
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
    if "--version" in arguments:
        print(f"adaptsurr {__version__}")
        return DONE
    verb = next((argument for argument in arguments if not argument.startswith("-")), None)
    if verb is None:
        print(OVERVIEW)
        return DONE if _HELP_FLAGS.issuperset(arguments) else BAD_INPUT
    if verb not in VERBS:
        raise unknown_name("verb", verb, VERBS)

    verb_arguments = list(arguments)
    verb_arguments.remove(verb)
    if _HELP_FLAGS.intersection(verb_arguments):
        print(verb_help(verb))
        return DONE
    if verb in _VERBS_WITHOUT_HYDRA:
        return import_module(f"adaptsurr.cli.verbs.{verb}").run(verb_arguments)

    os.environ.setdefault("MLFLOW_DISABLE_TELEMETRY", "true")
    os.environ.setdefault("MLFLOW_LOGGING_LEVEL", "WARNING")
    from adaptsurr.cli.launch import launch

    return launch(verb, verb_arguments)
