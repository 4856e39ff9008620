"""What a `Problem` and a `Program` have in common: their terms."""

from __future__ import annotations

from adaptsurr.descriptions.terms import Terms, TermSpec
from adaptsurr.statement.problem import Problem, standard_form
from adaptsurr.statement.program import Program, program_form

AnyProblem = Problem | Program


def terms_of(problem: AnyProblem) -> Terms[TermSpec]:
    return program_form(problem).terms if isinstance(problem, Program) else standard_form(problem).terms


def term_of(problem: AnyProblem, name: str | None) -> TermSpec:
    """Return the term of this name. None names the one g of a problem without `terms`."""
    terms = terms_of(problem)
    return terms[terms.position(name)]
