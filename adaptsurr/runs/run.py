"""The loop with a user's settings, callbacks and result round it. `refine` and `Refinement` both drive one."""

from __future__ import annotations

from typing import Any

from torch import Tensor

from adaptsurr.observations.observation import Observation
from adaptsurr.observations.store import store_paths
from adaptsurr.refinement.loop import Loop
from adaptsurr.refinement.options import Options
from adaptsurr.refinement.summary import Round, Summary
from adaptsurr.refinement.terms.term_state import TermState
from adaptsurr.runs.callbacks import Callbacks, checked_callbacks
from adaptsurr.surrogates.gaussian_process import GaussianProcess
from adaptsurr.systems.problem_model import ProblemModel
from adaptsurr.systems.result import Result


class Run:
    """One refinement of a model. The keywords are those of `refine`, as the user passed them."""

    def __init__(
        self,
        system: ProblemModel,
        options: Options,
        *,
        surrogate: Any,
        noise: Any = 0,
        stochastic: Any = False,
        data: Any = None,
        store: Any = None,
        callbacks: Callbacks = (),
    ) -> None:
        self.system = system
        self.callbacks = checked_callbacks(callbacks)
        specs = system.terms
        surrogates = specs.from_user("surrogate", surrogate, GaussianProcess(), shared=True)
        noises = specs.from_user("noise", noise, 0, shared=True)
        tables = specs.from_user("data", data, None)
        are_random = specs.from_user("stochastic", stochastic, False, shared=True)
        terms = list(map(TermState, specs, surrogates, noises, tables, are_random))
        self.loop = Loop(system, terms, options, store_paths(specs, store), self._on_round)
        self._finished: tuple[Summary, Result] | None = None

    @property
    def done(self) -> bool:
        """Whether the loop has stopped. The callbacks hear of each stop once, and new values may undo one."""
        if not self.loop.done:
            return False
        summary = self.loop.summary
        if self._finished is None or self._finished[0] is not summary:
            result = self.system.result(summary)
            self._finished = (summary, result)
            for callback in self.callbacks:
                callback.on_finish(result)
        return True

    @property
    def result(self) -> Result:
        """The outcome. Before `done`, it is the outcome of stopping now."""
        if self.done and self._finished:
            return self._finished[1]
        return self.system.result(self.loop.summary)

    def ask(self) -> list[tuple[TermState, Tensor]]:
        """Return the points that wait for their values, by term. Call it within `loop.turn()`."""
        # The loop tests `done` too, but only this test tells the callbacks of a stop.
        return [] if self.done else self.loop.ask()

    def record(self, term: TermState, observations: list[Observation]) -> None:
        """Store evaluations of a term, and tell the callbacks of any that failed."""
        for failure in self.loop.record(term, observations):
            for callback in self.callbacks:
                callback.on_failure(failure)

    def _on_round(self, round_: Round) -> None:
        for callback in self.callbacks:
            callback.on_round(round_)
