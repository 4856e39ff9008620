"""What a user wants to know of a run."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from adaptsurr.errors import InputError


@dataclass(frozen=True)
class QoI:
    """The quantity of interest q = terminal(x(tf)) + ∫ running(t, x, g) dt.

    Each term returns a scalar, or a vector for several quantities.
    """

    terminal: Callable[..., Any] | None = None
    running: Callable[..., Any] | None = None

    def __post_init__(self) -> None:
        if self.terminal is None and self.running is None:
            raise InputError("QoI needs terminal=, running= or both.")
