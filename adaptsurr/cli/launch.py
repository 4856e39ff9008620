"""Runs a verb under Hydra, once or for each value of a sweep, and makes Hydra's errors short."""

from __future__ import annotations

import gc
import multiprocessing
import os
import re
import sys
import tempfile
import warnings
from collections.abc import Callable
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import Any

import hydra
import yaml
from hydra.core.config_store import ConfigStore
from hydra.errors import HydraException, MissingConfigException
from omegaconf import DictConfig
from omegaconf.errors import OmegaConfBaseException

from adaptsurr.cli.arguments import OPTIONS, HydraArguments, check_and_register, split_arguments
from adaptsurr.cli.exit_status import BAD_INPUT, DONE, INTERRUPTED, report_error
from adaptsurr.cli.job import Job
from adaptsurr.cli.locations import CONF
from adaptsurr.cli.schema import Config
from adaptsurr.errors import AdaptsurrError, InputError, unknown_name
from adaptsurr.simulators.ending import orderly_end

# These are called many times in one run, so Hydra must not make a folder for each call.
_VERBS_WITHOUT_FOLDER = ("ask", "tell")
_NO_FOLDER = ["hydra.run.dir=.", "hydra.output_subdir=null"]

_INTERNAL_DETAILS = ("full_key", "object_type", "reference_type", "See http")  # how such lines of Hydra's errors start


def launch(verb: str, arguments: list[str]) -> int:
    """Run the verb's jobs, and return BAD_INPUT if any job does, or else their highest exit status.

    A flag such as --cfg runs no job, which counts as DONE.
    """
    hydra_arguments = split_arguments(arguments)
    if verb in _VERBS_WITHOUT_FOLDER:
        hydra_arguments.overrides.extend(_NO_FOLDER)

    # Hydra drops what a job returns, and a launcher may run it in another process. So each job leaves an empty file
    # that is named for its status.
    with tempfile.TemporaryDirectory() as folder:

        def job(config: DictConfig) -> None:
            status = _run_job(verb, config)
            Path(folder, str(status)).touch()

        _run_hydra(job, hydra_arguments)
        statuses = {int(path.name) for path in Path(folder).iterdir()}
    return BAD_INPUT if BAD_INPUT in statuses else max(statuses, default=DONE)


def _run_hydra(job: Callable[[DictConfig], None], arguments: HydraArguments) -> None:
    """Let Hydra call `job` with each configuration. It reads its arguments from sys.argv only."""
    original_argv = sys.argv
    sys.argv = ["adaptsurr", *arguments.overrides, *arguments.flags]
    os.environ["HYDRA_FULL_ERROR"] = "1"  # makes Hydra raise, where it would print and exit with 1
    try:
        ConfigStore.instance().store(name="schema", node=Config)
        check_and_register(arguments)
        with orderly_end():
            decorate = hydra.main(config_path=str(CONF), config_name="config", version_base="1.3")
            decorate(job)()
    except (HydraException, OmegaConfBaseException, yaml.YAMLError, OSError) as error:
        raise InputError(_short_message(error)) from error
    finally:
        sys.argv = original_argv


def _run_job(verb: str, config: DictConfig) -> int:
    """Run the verb on one configuration, perhaps in a launcher's worker process, and return its exit status."""
    if os.getcwd() not in sys.path:
        sys.path.insert(0, os.getcwd())  # a console script cannot otherwise import the user's module
    if multiprocessing.get_start_method(allow_none=True) == "loky":  # joblib's, which a new process does not know
        multiprocessing.set_start_method("spawn", force=True)
    job = Job(config)
    with warnings.catch_warnings():
        warnings.showwarning = _print_warning
        try:
            return _import_verb(verb).run(job)
        except AdaptsurrError as error:
            may_have_forgotten_problem = (config.store or config.data) and not job.is_on_command_line("problem")
            if may_have_forgotten_problem:
                return report_error(InputError(f"{error} With no problem=NAME, the problem is {job.problem_name}."))
            return report_error(error)
        except BrokenPipeError:  # as in `adaptsurr refine | head`
            # Python flushes standard output as it ends, which would fail again.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return INTERRUPTED


def _print_warning(message: Warning | str, *_location: Any, **_options: Any) -> None:
    print(f"warning: {message}", file=sys.stderr)


def _import_verb(verb: str) -> ModuleType:
    """Import the verb's module, and with it torch, whose objects are then hidden from the garbage collector.

    Python would otherwise go through them all as it ends. This comes before the user's code is imported, since a file
    object that is hidden so is never flushed.
    """
    is_first_import = "torch" not in sys.modules
    module = import_module(f"adaptsurr.cli.verbs.{verb}")
    if is_first_import:
        gc.freeze()
    return module


def _short_message(error: BaseException) -> str:
    """Return Hydra's message and its cause, without the lines about its internals."""
    if isinstance(error, MissingConfigException):
        return str(error).split("\nConfig search path")[0].strip()
    text = str(error) if error.__cause__ is None else f"{error}\n{error.__cause__}"
    unknown_key = re.search(r"Key '(\w+)' not in 'Config'", text)
    if unknown_key:
        return str(unknown_name("option", unknown_key[1], OPTIONS))
    lines = [line.strip() for line in text.splitlines()]
    useful = [line for line in lines if line and not line.startswith(_INTERNAL_DETAILS)]
    return " ".join(dict.fromkeys(useful))  # the cause may repeat the message
