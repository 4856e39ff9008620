"""Exit statuses."""

import sys

from adaptsurr.errors import AdaptsurrError

DONE = 0
BAD_INPUT = 2
NOT_CONVERGED = 3
INTERRUPTED = 130


def report_error(error: AdaptsurrError) -> int:
    """An ODE that cannot be solved and a simulator that never works count as bad input too."""
    print(f"adaptsurr: {error}", file=sys.stderr)
    return BAD_INPUT
