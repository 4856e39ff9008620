"""adaptsurr refine: query the true g until the bound meets the tolerance."""

from adaptsurr.cli.job import OPTIMISATION_OPTIONS, Job
from adaptsurr.cli.running import run_loop
from adaptsurr.errors import InputError
from adaptsurr.runs.refine import refine


def run(job: Job) -> int:
    # A problem's file may set these, for `optimize`. Typed here, they show that the user meant that verb.
    for option in OPTIMISATION_OPTIONS:
        if job.is_on_command_line(option):
            raise InputError(f"{option}= is for adaptsurr optimize. refine runs each variable at its value.")
    return run_loop(job, "refine", refine)
