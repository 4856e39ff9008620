"""The loop's options, checked before anything is spent."""

from __future__ import annotations

import operator
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any, TypedDict

from adaptsurr.basics.labels import labelled
from adaptsurr.descriptions.answers import AnswerLayout
from adaptsurr.descriptions.sizes import sizes_of
from adaptsurr.errors import InputError, unknown_name
from adaptsurr.refinement.acquisition import ACQUISITIONS, Acquisition
from adaptsurr.refinement.error_bounds.bound_rule import Target
from adaptsurr.refinement.error_bounds.statistical import Statistical

DEFAULT_RTOL = 1e-3
DEFAULT_BUDGET = 100
DEFAULT_CONFIDENCE = 0.997  # three standard deviations
_ALL_OTHERS = ""  # stands for the answers that no tolerance names


class LoopOptions(TypedDict, total=False):
    """The keywords of `Refinement`, for type checkers. `refine` says what they mean."""

    rtol: Any
    atol: Any
    goal: str
    Q: Any
    acquisition: str | Acquisition
    budget: int
    batch: int
    noise: Any
    seed: int
    stochastic: Any
    confidence: float


@dataclass(frozen=True)
class Options:
    """The options that all terms share. `refine` says what they mean."""

    target: Target
    acquisition: Acquisition
    budget: int
    batch: int
    seed: int

    @classmethod
    def checked(
        cls,
        answers: AnswerLayout,
        *,
        rtol: Any = DEFAULT_RTOL,
        atol: Any = 0,
        acquisition: str | Acquisition = "lookahead",
        budget: int = DEFAULT_BUDGET,
        batch: int = 1,
        seed: int = 0,
        confidence: float = DEFAULT_CONFIDENCE,
        **unknown: Any,
    ) -> Options:
        """Build the options from what a user passed, for a model with these answers, or raise InputError."""
        # The three further names are keywords of `Refinement` too, so a slip may have meant one of them.
        for name in unknown:
            raise unknown_name("option", name, [*LoopOptions.__annotations__, "data", "store", "callbacks"])
        if not (isinstance(confidence, Real) and 0 < float(confidence) < 1):
            raise InputError(
                f"confidence must be a probability between 0 and 1, such as 0.95; got {confidence!r:.100}."
            )
        names: tuple[str, ...] = ()
        if not answers.is_known:
            names = tuple(dict.fromkeys(name for value in (rtol, atol) for name, _ in labelled(value) or ()))
            with_the_rest = (*names, _ALL_OTHERS)
            answers = AnswerLayout(with_the_rest, with_the_rest, named=bool(names))
        target = Target(
            rtol=sizes_of("rtol", _for_each_column(answers, "rtol", rtol, DEFAULT_RTOL)),
            atol=sizes_of("atol", _for_each_column(answers, "atol", atol, 0)),
            rule=Statistical(float(confidence)),
            names=names,
        )
        if not (target.rtol.any() or target.atol.any()):
            raise InputError("rtol and atol are both zero, and no bound can meet that.")
        return cls(
            target=target,
            acquisition=_acquisition_of(acquisition),
            budget=_whole_number("budget", budget, least=0),
            batch=_whole_number("batch", batch, least=1),
            seed=_whole_number("seed", seed, least=0),
        )


def _acquisition_of(given: str | Acquisition) -> Acquisition:
    if callable(given):
        return given
    if not isinstance(given, str) or given not in ACQUISITIONS:
        raise unknown_name("acquisition", given, ACQUISITIONS)
    return ACQUISITIONS[given]


def _for_each_column(answers: AnswerLayout, option: str, value: Any, default: float) -> Any:
    """Expand a tolerance that is given for each named answer into one for each column. Return any other as it is."""
    keys = answers.keys
    # Where an answer has several columns, a list may still have just one entry for each answer.
    if isinstance(value, Sequence) and labelled(value) is None and len(value) == len(keys) < len(answers.names):
        value = dict(zip(keys, value, strict=True))
    pairs = labelled(value)
    if not keys or pairs is None:
        return value
    by_name = dict(pairs)
    for name in by_name:
        if name not in keys:
            raise unknown_name(f"answer in {option}", name, keys)
    return [by_name.get(name, default) for name in answers.names]


def _whole_number(option: str, value: Any, least: int) -> int:
    problem = InputError(f"{option} must be a whole number, at least {least}; got {value!r}.")
    try:
        number = operator.index(value)
    except TypeError:
        raise problem from None
    if number < least:
        raise problem
    return number
