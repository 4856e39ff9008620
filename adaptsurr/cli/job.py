"""One job's configuration, turned into the library's objects."""

from __future__ import annotations

import inspect
import re
from functools import cached_property
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig
from hydra.errors import InstantiationException
from hydra.utils import get_object, instantiate
from omegaconf import DictConfig, OmegaConf

from adaptsurr.basics.text import join_command
from adaptsurr.cli.locations import GROUPS
from adaptsurr.cli.overrides import quoted
from adaptsurr.errors import AdaptsurrError, InputError, unknown_name

AIM = ("maximize", "minimize", "constraints", "final_time")


class Job:
    def __init__(self, config: DictConfig) -> None:
        self.config = config
        self._hydra = HydraConfig.get()

    def build(self, key: str) -> Any:
        """The object that the configuration describes under `key`, or the plain value there."""
        node = self.config[key]
        if not OmegaConf.is_config(node):
            return node
        try:
            return instantiate(node, _convert_="all")
        except InstantiationException as error:
            cause: BaseException = error
            while isinstance(cause, InstantiationException | ImportError) and cause.__cause__:
                cause = cause.__cause__
            if isinstance(cause, AdaptsurrError):
                raise cause from None
            target = node.get("_target_", "") if isinstance(node, DictConfig) else ""
            if target and (typo := re.search(r"unexpected keyword argument '(\w+)'", str(cause))):
                options = inspect.signature(get_object(target)).parameters
                if typo[1] in node and typo[1] not in options:
                    raise unknown_name(f"option of {target}", typo[1], options) from error
            raise InputError(f"Cannot build {key} from {target}: {type(cause).__name__}: {cause}") from error

    @cached_property
    def problem(self) -> Any:
        from adaptsurr.statement.problem import Problem

        problem = self.build("problem")
        if not isinstance(problem, Problem):
            raise InputError("The problem's file needs `problem:` with a `_target_` that returns an adaptsurr.Problem.")
        return problem

    @cached_property
    def form(self) -> Any:
        from adaptsurr.statement.problem import standard_form

        return standard_form(self.problem)

    def options(self) -> dict[str, Any]:
        """What `refine` and `Refinement` both take, less the store."""
        keys = ("rtol", "atol", "goal", "Q", "acquisition", "budget", "batch", "noise", "seed")
        return {key: self.build(key) for key in keys} | {"surrogate": self.surrogate(), "data": self.data()}

    def aim(self) -> dict[str, Any]:
        """Those of `optimize`'s own options that are set."""
        return {key: self.build(key) for key in AIM if self.config[key] is not None}

    def loop(self, **options: Any) -> Any:
        """For jobs run by hand."""
        from adaptsurr import Optimization, Refinement

        return (Optimization if self.aim() else Refinement)(self.problem, **self.options() | self.aim() | options)

    def surrogate(self) -> Any:
        shared, own = self.build("surrogate"), self.build("surrogates")
        if own is not None and not self.form.terms.named:
            raise InputError("`surrogates` is for a problem with terms. Use surrogate=NAME.")
        return shared if own is None else self.form.terms.to_user(self.form.terms.from_user("surrogates", own, shared))

    def data(self) -> Any:
        """As `refine` takes it. One file is for the term that `term` names."""
        data, term = self.build("data"), self.config.term
        if term is not None or (self.form.terms.named and isinstance(data, str)):
            self.form.terms.position(term)
        return {term: data} if self.form.terms.named and isinstance(data, str) else data

    def overrides(self, key: str) -> bool:
        """Whether the command line sets it."""
        return any(override.startswith(f"{key}=") for override in self._hydra.overrides.task)

    def required(self, key: str) -> Any:
        if not self.config[key]:
            raise InputError(f"This needs {key}=FILE.")
        return self.build(key)

    @property
    def out(self) -> Path:
        """Hydra's folder for this job, which follows the option `out`."""
        return Path(self._hydra.runtime.output_dir)

    @property
    def name(self) -> str:
        """The problem, and what else was set."""
        others = [o for o in self._hydra.overrides.task if not o.startswith(("problem=", "out=", "store="))]
        return " ".join([self._hydra.runtime.choices["problem"], *others])[:200]

    def params(self) -> dict[str, Any]:
        """The whole configuration with dotted keys, and each group's choice under the group's name."""
        choices = {group: self._hydra.runtime.choices.get(group) for group in GROUPS}
        return _flatten(OmegaConf.to_container(self.config, resolve=True), "") | choices

    def command(self, verb: str, **changes: object) -> str:
        """This job's command line with some options changed, quoted for Hydra and for a shell."""
        kept = [o for o in self._hydra.overrides.task if o.partition("=")[0] not in changes]
        added = [f"{key}={quoted(str(value))}" for key, value in changes.items() if value is not None]
        folders = [f"--config-dir={s.path}" for s in self._hydra.runtime.config_sources if s.provider == "command-line"]
        return join_command(["adaptsurr", verb, *kept, *added, *folders])


def _flatten(node: Any, prefix: str) -> dict[str, Any]:
    if not isinstance(node, dict):
        return {prefix.rstrip("."): node}
    return {key: value for name, child in node.items() for key, value in _flatten(child, f"{prefix}{name}.").items()}
