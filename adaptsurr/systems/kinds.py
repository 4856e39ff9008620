"""The one place that chooses the model for a user's problem and goal."""

from __future__ import annotations

from typing import Any

from adaptsurr.errors import unknown_name
from adaptsurr.statement.problem import Problem, standard_form
from adaptsurr.systems.ode_answers import OdeAnswersModel
from adaptsurr.systems.ode_trajectory import OdeTrajectoryModel
from adaptsurr.systems.problem_model import ProblemModel

_ODE_MODELS = {model.goal: model for model in (OdeAnswersModel, OdeTrajectoryModel)}


def model_of(problem: Problem, goal: str = "qoi", Q: Any = None) -> ProblemModel:
    """Return the model that the loop refines, or raise InputError if the goal does not suit the problem."""
    form = standard_form(problem)
    if not isinstance(goal, str) or goal not in _ODE_MODELS:
        raise unknown_name("goal", goal, _ODE_MODELS)
    return _ODE_MODELS[goal](form, Q)
