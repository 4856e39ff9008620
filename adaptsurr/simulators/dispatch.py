"""Runs a batch of queries, and hands over each observation as it arrives, so that an interruption loses none."""

from __future__ import annotations

import os
import tempfile
import uuid
from collections.abc import Callable
from concurrent.futures import Executor
from contextlib import AbstractContextManager

from adaptsurr.observations.observation import Observation
from adaptsurr.simulators import ending
from adaptsurr.simulators.backends import Outcomes, Point, backend_for
from adaptsurr.simulators.evaluation import Truth
from adaptsurr.simulators.faults import Lost


class Dispatcher:
    """Calls one simulator throughout a run: on the executor, or in this thread if there is none."""

    def __init__(self, truth: Truth, executor: Executor | None) -> None:
        self._stop_file = os.path.join(tempfile.gettempdir(), f"adaptsurr-stop-{uuid.uuid4().hex}")
        self._backend = backend_for(truth, executor, self._stop_file)

    def running(self) -> AbstractContextManager[None]:
        """Return a context that sets the executor up for a whole run, and restores its settings afterwards."""
        return self._backend.running()

    def run(self, points: list[Point], keep: Callable[[Observation], None]) -> list[tuple[Point, Lost]]:
        """Evaluate the points, pass each observation to `keep`, and return the points whose calls were lost.

        A signal, or any fault other than a loss, is raised once the calls that finished have been kept.
        """
        outcomes = Outcomes(keep)
        with ending.using_stop_file(self._stop_file):
            self._backend.evaluate_batch(points, outcomes)
        ending.release_signals()

        lost = []
        for z, error in outcomes.errors:
            if not isinstance(error, Lost):
                raise error
            lost.append((z, error))
        return lost
