"""Callbacks, with which a user follows a run."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

from torch import Tensor

from adaptsurr.errors import InputError
from adaptsurr.observations.samples import Failure
from adaptsurr.refinement.summary import Round
from adaptsurr.systems.result import Result


class Callback:
    """Follows a run. Override the methods that you need. A plain function in `callbacks=` stands for `on_round`.

    Example:
        >>> class PrintFailures(asr.Callback):
        ...     def on_failure(self, failure):
        ...         print(failure.z, failure.reason)
        >>> asr.refine(problem, truth, callbacks=[PrintFailures()])
    """

    def on_query(self, z: Tensor) -> None:
        """Called before the points z (k, n_z) are evaluated."""

    def on_failure(self, failure: Failure) -> None:
        """Called when a query has failed, at `failure.z` and for `failure.reason`."""

    def on_round(self, round_: Round) -> None:
        """Called when a round has its bound."""

    def on_finish(self, result: Result) -> None:
        """Called when the loop has stopped."""

    def on_abort(self, error: BaseException) -> None:
        """Called before `refine` raises an error from its loop, even a KeyboardInterrupt. Not for one in setting up."""


Callbacks = Sequence[Callback | Callable[[Round], Any]]


class _OnRound(Callback):
    def __init__(self, function: Callable[[Round], Any]) -> None:
        self._function = function

    def on_round(self, round_: Round) -> None:
        self._function(round_)


def checked_callbacks(given: Callbacks) -> list[Callback]:
    """Return the option `callbacks` as objects, or raise InputError."""
    if not isinstance(given, Sequence) or not all(map(_is_callback, given)):
        raise InputError(f"callbacks must be a list of Callback objects or functions; got {given!r:.100}.")
    return [each if isinstance(each, Callback) else _OnRound(each) for each in given]


def _is_callback(value: Any) -> bool:
    """A class is callable too, but passing one is a slip for an instance of it."""
    return isinstance(value, Callback) or (callable(value) and not isinstance(value, type))
