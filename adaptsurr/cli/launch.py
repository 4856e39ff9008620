"""Runs a verb under Hydra, with the user's own files in reach and Hydra's errors made short."""

from __future__ import annotations

import gc
import multiprocessing
import os
import re
import sys
import tempfile
import warnings
from dataclasses import fields
from importlib import import_module
from pathlib import Path
from types import ModuleType

import hydra
import yaml
from hydra.core.config_store import ConfigStore
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException, MissingConfigException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from adaptsurr.cli.exits import BAD_INPUT, DONE, INTERRUPTED, report_error
from adaptsurr.cli.job import Job
from adaptsurr.cli.locations import CONF, GROUPS, bundled
from adaptsurr.cli.overrides import as_typed
from adaptsurr.cli.schema import Config
from adaptsurr.errors import AdaptsurrError, InputError, unknown_name
from adaptsurr.simulators.ending import orderly_end

_OPTIONS = [field.name for field in fields(Config)]
_NO_FOLDER = ["hydra.run.dir=.", "hydra.output_subdir=null"]


def launch(verb: str, arguments: list[str]) -> int:
    """Returns the worst exit status of the jobs."""
    flags, typed = _split(arguments)
    overrides = [as_typed(override, sweeping=bool({"-m", "--multirun"} & set(flags))) for override in typed]
    with tempfile.TemporaryDirectory() as statuses:
        # Hydra drops what a job returns, and a launcher may run it in another process.
        def job(config: DictConfig) -> None:
            status = _run_job(verb, config)
            (Path(statuses) / str(status)).touch()

        saved = sys.argv
        sys.argv = ["adaptsurr", *overrides, *(_NO_FOLDER if verb in ("ask", "tell") else []), *flags]
        os.environ["HYDRA_FULL_ERROR"] = "1"  # makes Hydra raise, where it would print and exit with 1
        try:
            ConfigStore.instance().store(name="schema", node=Config)
            _check_overrides(overrides, flags)
            with orderly_end():
                hydra.main(config_path=str(CONF), config_name="config", version_base="1.3")(job)()
        except (HydraException, OmegaConfBaseException, yaml.YAMLError, OSError) as error:
            raise InputError(_shorten(error)) from error
        finally:
            sys.argv = saved
        found = {int(path.name) for path in Path(statuses).iterdir()}
    return BAD_INPUT if BAD_INPUT in found else max(found, default=DONE)


def _run_job(verb: str, config: DictConfig) -> int:
    if os.getcwd() not in sys.path:
        sys.path.insert(0, os.getcwd())  # a console script cannot otherwise import the user's module
    if multiprocessing.get_start_method(allow_none=True) == "loky":  # joblib's, which a new process does not know
        multiprocessing.set_start_method("spawn", force=True)
    job = Job(config)
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: print(f"warning: {message}", file=sys.stderr)
        try:
            return _load(verb).run(job)
        except AdaptsurrError as error:
            if (config.store or config.data) and not job.overrides("problem"):
                return report_error(InputError(f"{error} With no problem=NAME, the problem is {job.name.split()[0]}."))
            return report_error(error)
        except BrokenPipeError:  # as in `adaptsurr refine | head`
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return INTERRUPTED


def _load(verb: str) -> ModuleType:
    """The verb's module. The collector then leaves torch's objects alone, which Python would go through as it ends.

    This comes before the user's code is imported, since a frozen file is never flushed.
    """
    first = "torch" not in sys.modules
    module = import_module(f"adaptsurr.cli.{verb}")
    if first:
        gc.freeze()
    return module


def _split(arguments: list[str]) -> tuple[list[str], list[str]]:
    """Hydra's flags, and the overrides, which it wants in one run."""
    flags, overrides = list[str](), list[str]()
    for argument in arguments:
        takes_value = bool(flags) and flags[-1] in ("-cd", "--config-dir", "-c", "--cfg", "-p", "--package")
        if argument.startswith("--") and (name := argument[2:].partition("=")[0]) in _OPTIONS:
            raise InputError(f"Options take no dashes: write {name}=VALUE.")
        if argument.isidentifier() and not takes_value:
            raise InputError(f"Options are written name=value. Did you mean problem={argument}?")
        (flags if argument.startswith("-") or takes_value else overrides).append(argument)
    return flags, overrides


def _check_overrides(overrides: list[str], flags: list[str]) -> None:
    """Refuse unknown names with the nearest valid one, and make the user's own files choices of their groups."""
    joined = "\0".join(flags)
    folders = [Path(folder) for folder in re.findall(r"(?:-cd|--config-dir)[\0=]([^\0]+)", joined)]
    for override in OverridesParser.create().parse_overrides(overrides):
        key = override.key_or_group
        if (root := re.split(r"[./]", key)[0]) not in (*_OPTIONS, "hydra"):
            raise unknown_name("option", root, _OPTIONS)
        if key in GROUPS and not override.is_delete():
            names = override.sweep_iterator() if override.is_choice_sweep() else [override.value()]
            for name in names:
                if isinstance(name, str):
                    _locate(key, name, folders)


def _locate(group: str, name: str, folders: list[Path]) -> None:
    local = [Path(f"{name}.yaml"), Path("conf", group, f"{name}.yaml")]
    own = next((path for path in local if path.is_file() and CONF not in path.resolve().parents), None)
    searched = next((path for folder in folders if (path := folder / group / f"{name}.yaml").is_file()), None)
    if name in bundled(group):
        if clash := own or searched:
            raise InputError(f"{group}={name} could mean your {clash} or the bundled one. Rename your file.")
    elif own and name != Path(name).name:
        raise InputError(f"{group}= takes a name, not a path. Change to {own.parent}, then use {group}={own.stem}.")
    elif own:
        # A problem's file sets top-level options, as the bundled ones do.
        package = "_global_" if group == "problem" else group
        ConfigStore.instance().store(name=name, group=group, node=OmegaConf.load(own), package=package)
    elif not searched:
        raise unknown_name(group, name, {*bundled(group), *(path.stem for path in Path().glob("*.yaml"))})


def _shorten(error: BaseException) -> str:
    """Hydra's message and its cause, without the lines about its internals."""
    if isinstance(error, MissingConfigException):
        return str(error).split("\nConfig search path")[0].strip()
    text = "\n".join(str(part) for part in (error, error.__cause__) if part is not None)
    if unknown := re.search(r"Key '(\w+)' not in 'Config'", text):
        return str(unknown_name("option", unknown[1], _OPTIONS))
    lines = (line.strip() for line in text.splitlines())
    noise = ("full_key", "object_type", "reference_type", "See http")
    return " ".join(dict.fromkeys(line for line in lines if line and not line.startswith(noise)))
