"""One job's configuration, turned into the library's objects.

A job is one call of a verb. A sweep has one for each value. This module is imported before torch is, so it imports the
library only where that is used.
"""

from __future__ import annotations

import inspect
import re
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, NoReturn

from hydra.core.hydra_config import HydraConfig
from hydra.errors import InstantiationException
from hydra.utils import get_object, instantiate
from omegaconf import DictConfig, OmegaConf

from adaptsurr.basics.text import join_command
from adaptsurr.cli.locations import GROUPS
from adaptsurr.cli.overrides import quoted
from adaptsurr.errors import AdaptsurrError, InputError, unknown_name

if TYPE_CHECKING:
    from adaptsurr.descriptions.terms import Terms, TermSpec
    from adaptsurr.statement.any_problem import AnyProblem

OPTIMISATION_OPTIONS = ("maximize", "minimize", "constraints", "final_time")
# These are passed on as they are built, whereas the surrogate and the data may be arranged by term.
_PLAIN_LOOP_OPTIONS = (
    "rtol",
    "atol",
    "goal",
    "Q",
    "acquisition",
    "budget",
    "batch",
    "noise",
    "seed",
    "stochastic",
    "confidence",
)
_LONGEST_NAME = 200  # characters, since a job's name is a heading and the name of a run in MLflow


class Job:
    """What a verb gets to work with.

    Attributes:
        config: The composed configuration, with the fields of `schema.Config`.
    """

    def __init__(self, config: DictConfig) -> None:
        self.config = config
        self._hydra = HydraConfig.get()
        self._overrides: list[str] = list(self._hydra.overrides.task)

    def build(self, key: str) -> Any:
        """Return the object that the configuration describes under `key`, or the plain value there."""
        node = self.config[key]
        if not OmegaConf.is_config(node):
            return node
        try:
            return instantiate(node, _convert_="all")
        except InstantiationException as error:
            _raise_for_user(error, key, node)

    def required_file(self, key: str) -> Any:
        """Return the option `store` or `data`, or raise InputError if it is not set."""
        if not self.config[key]:
            raise InputError(f"This needs {key}=FILE.")
        return self.build(key)

    @cached_property
    def problem(self) -> AnyProblem:
        from adaptsurr.statement.any_problem import AnyProblem

        problem = self.build("problem")
        if not isinstance(problem, AnyProblem):
            raise InputError(
                "The problem's file needs `problem:` with a `_target_` that returns an adaptsurr.Problem or Program."
            )
        return problem

    @cached_property
    def terms(self) -> Terms[TermSpec]:
        """The problem's expensive functions. They are all that the verbs need of its checked form."""
        from adaptsurr.statement.any_problem import terms_of

        return terms_of(self.problem)

    def loop_options(self) -> dict[str, Any]:
        """Return the options that `refine` and `Refinement` both take, except the store."""
        options = {key: self.build(key) for key in _PLAIN_LOOP_OPTIONS}
        return options | {"surrogate": self.surrogate(), "data": self.data()}

    def optimisation_options(self) -> dict[str, Any]:
        """Return those of `optimize`'s own options that are set."""
        return {key: self.build(key) for key in OPTIMISATION_OPTIONS if self.config[key] is not None}

    def ask_and_tell_loop(self, **changes: Any) -> Any:
        """Return a `Refinement`, or an `Optimization` if the job has its options, for queries that are run by hand."""
        from adaptsurr import Optimization, Refinement

        optimisation_options = self.optimisation_options()
        loop_class = Optimization if optimisation_options else Refinement
        problem = self.problem  # first, so that a fault in it is reported before one in an option
        options = self.loop_options() | optimisation_options | changes
        return loop_class(problem, **options)

    def surrogate(self) -> Any:
        """Return the surrogate as `refine` takes it: `surrogate` serves each term that `surrogates` does not name."""
        shared = self.build("surrogate")
        by_term = self.build("surrogates")
        if by_term is None:
            return shared
        if not self.terms.named:
            raise InputError("`surrogates` is for a problem with terms. Use surrogate=NAME.")
        return self.terms.to_user(self.terms.from_user("surrogates", by_term, shared))

    def data(self) -> Any:
        """Return the data as `refine` takes it. With terms, a single file is for the one that `term` names."""
        data = self.build("data")
        term = self.config.term
        is_for_one_term = self.terms.named and isinstance(data, str)
        if term is not None or is_for_one_term:
            self.terms.position(term)  # raises InputError if the name is missing or unknown
        return {term: data} if is_for_one_term else data

    def is_on_command_line(self, key: str) -> bool:
        """Return whether the option was typed, and does not come from a file or a default."""
        return any(override.lstrip("+").startswith(f"{key}=") for override in self._overrides)

    @property
    def out(self) -> Path:
        """Hydra's folder for this job. It follows the option `out`, but is the current folder for ask and tell."""
        return Path(self._hydra.runtime.output_dir)

    @property
    def problem_name(self) -> str:
        return self._hydra.runtime.choices["problem"]

    @property
    def name(self) -> str:
        """The problem's name, and what else was typed, except where the files go."""
        others = [override for override in self._overrides if not override.startswith(("problem=", "out=", "store="))]
        return " ".join([self.problem_name, *others])[:_LONGEST_NAME]

    def tracked_params(self) -> dict[str, Any]:
        """Return the whole configuration with dotted keys, and each group's choice under the group's name."""
        choices = {group: self._hydra.runtime.choices.get(group) for group in GROUPS}
        return _with_dotted_keys(OmegaConf.to_container(self.config, resolve=True)) | choices

    def command_line(self, verb: str, **changes: object) -> str:
        """Return this job's command, quoted for Hydra and a shell, with some options changed. None drops an option."""
        kept = [override for override in self._overrides if override.lstrip("+").partition("=")[0] not in changes]
        added = [f"{key}={quoted(str(value))}" for key, value in changes.items() if value is not None]
        sources = self._hydra.runtime.config_sources
        folders = [f"--config-dir={source.path}" for source in sources if source.provider == "command-line"]
        return join_command(["adaptsurr", verb, *kept, *added, *folders])


def _raise_for_user(error: InstantiationException, key: str, node: Any) -> NoReturn:
    """Raise the reason why Hydra could not build `node`, without the errors that Hydra wraps it in."""
    cause: BaseException = error
    while isinstance(cause, InstantiationException | ImportError) and cause.__cause__:
        cause = cause.__cause__
    if isinstance(cause, AdaptsurrError):
        raise cause from None

    target = node.get("_target_", "") if isinstance(node, DictConfig) else ""
    unexpected = re.search(r"unexpected keyword argument '(\w+)'", str(cause))
    if target and unexpected:
        keyword = unexpected[1]
        parameters = inspect.signature(get_object(target)).parameters
        if keyword in node and keyword not in parameters:  # and so not from a call deeper in the user's code
            raise unknown_name(f"option of {target}", keyword, parameters) from error
    raise InputError(f"Cannot build {key} from {target}: {type(cause).__name__}: {cause}") from error


def _with_dotted_keys(node: Any, prefix: str = "") -> dict[str, Any]:
    """Flatten nested dicts, so that {"a": {"b": 1}} becomes {"a.b": 1}."""
    if not isinstance(node, dict):
        return {prefix.rstrip("."): node}
    flat: dict[str, Any] = {}
    for name, child in node.items():
        flat |= _with_dotted_keys(child, f"{prefix}{name}.")
    return flat
