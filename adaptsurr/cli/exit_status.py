"""The command's exit statuses."""

import sys

from adaptsurr.errors import AdaptsurrError

DONE = 0
BAD_INPUT = 2  # as argparse has it
NOT_CONVERGED = 3
INTERRUPTED = 130  # 128 + SIGINT, as shells have it


def report_error(error: AdaptsurrError) -> int:
    """Print the error and return BAD_INPUT. An unsolvable ODE and a simulator that never works count as that too."""
    print(f"adaptsurr: {error}", file=sys.stderr)
    return BAD_INPUT
