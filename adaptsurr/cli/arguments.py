"""Checks of the command line before Hydra sees it, which also put the user's own YAML files within Hydra's reach."""

from __future__ import annotations

from dataclasses import fields
from pathlib import Path
from typing import NamedTuple

from hydra.core.config_store import ConfigStore
from hydra.core.override_parser.overrides_parser import OverridesParser
from omegaconf import OmegaConf

from adaptsurr.cli.locations import CONF, GROUPS, bundled_choices
from adaptsurr.cli.overrides import as_typed
from adaptsurr.cli.schema import Config
from adaptsurr.errors import InputError, unknown_name

OPTIONS = [field.name for field in fields(Config)]

_SWEEP_FLAGS = ("-m", "--multirun")
_FOLDER_FLAGS = ("-cd", "--config-dir")
_FLAGS_WITH_A_VALUE = (*_FOLDER_FLAGS, "-c", "--cfg", "-p", "--package")


class HydraArguments(NamedTuple):
    """A command line in two lists, since Hydra wants its overrides with no flag between them."""

    flags: list[str]  # such as -m, or --config-dir and its value
    overrides: list[str]  # name=value, quoted for Hydra


def split_arguments(arguments: list[str]) -> HydraArguments:
    """Separate flags from overrides. Raise InputError for an option that is written as other commands would have it."""
    flags: list[str] = []
    overrides: list[str] = []
    for argument in arguments:
        is_value_of_flag = bool(flags) and flags[-1] in _FLAGS_WITH_A_VALUE
        name = argument.removeprefix("--").partition("=")[0]
        if argument.startswith("--") and name in OPTIONS:
            raise InputError(f"Options take no dashes: write {name}=VALUE.")
        if is_value_of_flag or argument.startswith("-"):
            flags.append(argument)
        elif argument.isidentifier():
            raise InputError(f"Options are written name=value. Did you mean problem={argument}?")
        else:
            overrides.append(argument)
    sweeping = any(flag in _SWEEP_FLAGS for flag in flags)
    return HydraArguments(flags, [as_typed(override, sweeping) for override in overrides])


def check_and_register(arguments: HydraArguments) -> None:
    """Refuse unknown names with the nearest valid one, and make the user's own files choices of their groups."""
    folders = _config_folders(arguments.flags)
    for override in OverridesParser.create().parse_overrides(arguments.overrides):
        key = override.key_or_group
        option = key.replace("/", ".").partition(".")[0]
        if option not in (*OPTIONS, "hydra"):
            raise unknown_name("option", option, OPTIONS)
        if key not in GROUPS or override.is_delete():
            continue
        choices = override.sweep_iterator() if override.is_choice_sweep() else [override.value()]
        for choice in choices:
            if isinstance(choice, str):
                _register_choice(key, choice, folders)


def _config_folders(flags: list[str]) -> list[Path]:
    """Return the folders that are given as --config-dir FOLDER or --config-dir=FOLDER."""
    folders = []
    for position, flag in enumerate(flags):
        name, equals, value = flag.partition("=")
        if name in _FOLDER_FLAGS:
            folders += [value] if equals else flags[position + 1 : position + 2]
    return [Path(folder) for folder in folders if folder]


def _register_choice(group: str, name: str, folders: list[Path]) -> None:
    """Make sure that group=name means exactly one file, and tell Hydra of it if it is in the current folder."""
    local_file = _local_file(group, name)
    candidates = (folder / group / f"{name}.yaml" for folder in folders)
    file_in_folders = next((path for path in candidates if path.is_file()), None)
    users_file = local_file or file_in_folders

    if name in bundled_choices(group):
        if users_file:
            raise InputError(f"{group}={name} could mean your {users_file} or the bundled one. Rename your file.")
        return
    if users_file is None:
        local_names = [path.stem for path in Path().glob("*.yaml")]
        raise unknown_name(group, name, {*bundled_choices(group), *local_names})
    if local_file is None:
        return  # Hydra searches those folders itself
    if name != Path(name).name:
        raise InputError(
            f"{group}= takes a name, not a path. Change to {local_file.parent}, then use {group}={local_file.stem}."
        )
    package = "_global_" if group == "problem" else group  # a problem's file sets top-level options, as ours do
    ConfigStore.instance().store(name=name, group=group, node=OmegaConf.load(local_file), package=package)


def _local_file(group: str, name: str) -> Path | None:
    """Return ./NAME.yaml or ./conf/GROUP/NAME.yaml, if it exists. In a checkout, conf/ is ours and does not count."""
    for path in (Path(f"{name}.yaml"), Path("conf", group, f"{name}.yaml")):
        if path.is_file() and CONF not in path.resolve().parents:
            return path
    return None
