"""The errors that adaptsurr raises on purpose."""

from __future__ import annotations

from collections.abc import Iterable
from difflib import get_close_matches
from typing import Any


class AdaptsurrError(Exception):
    """Base class. When `refine` raises one, `samples` holds what it had evaluated by then."""

    samples: Any = None


class InputError(AdaptsurrError, ValueError):
    """A problem, option, file or plug-in cannot be used as it is."""


class IntegrationError(AdaptsurrError):
    """The ODE or its linearisation could not be solved beyond `time`."""

    def __init__(self, message: str, time: float | None = None) -> None:
        super().__init__(message)
        self.time = time


class SolveFailed(IntegrationError):
    """A model could not be solved on its surrogates. The loop then queries the part that was solved.

    Attributes:
        inputs: Each term's inputs (m, n_z) along that part, as tensors.
        solved: That part itself in the model's own form, if there is one.
        out_of_work: Whether nothing was seen to be wrong, so that a higher limit on the work may be enough.
        blames_the_model: Whether the cause is a setting of the model, which no surrogate or domain explains.
    """

    inputs: list[Any]
    solved: Any = None
    out_of_work = False
    blames_the_model = False


class SimulatorError(AdaptsurrError):
    """A call of the true g failed. The loop raises it only if no call succeeds, or none can be made."""


def unknown_name(kind: str, name: object, valid: Iterable[str]) -> InputError:
    """The error for a name that is not among `valid`, with the nearest one that is."""
    names = sorted(valid)
    nearest = get_close_matches(str(name), names, n=1, cutoff=0.5)
    hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
    return InputError(f"Unknown {kind} {name!r}.{hint} Choose from: {', '.join(names)}.")
