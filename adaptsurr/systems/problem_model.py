"""A model that stands for a user's problem."""

from __future__ import annotations

from abc import abstractmethod

from adaptsurr.refinement.summary import Summary
from adaptsurr.refinement.system_model import SystemModel
from adaptsurr.systems.result import Result


class ProblemModel(SystemModel):
    """Beyond what the loop asks, it turns the loop's summary into the `Result` that users see."""

    @abstractmethod
    def result(self, summary: Summary) -> Result:
        """Return `Result.of` the summary, with the fields that only this kind of model knows."""
