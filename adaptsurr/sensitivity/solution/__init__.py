"""Solve the ODE, and find its answers, their adjoints and the solver's own error.

`integration` solves, `analysis` does all that follows a solve, and `record` has the result.
"""

from adaptsurr.sensitivity.solution.accuracy import LOOSEST, TIGHTEST, solver_accuracy
from adaptsurr.sensitivity.solution.integration import integrate
from adaptsurr.sensitivity.solution.record import Solution

__all__ = ["LOOSEST", "TIGHTEST", "Solution", "integrate", "solver_accuracy"]
