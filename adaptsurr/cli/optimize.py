"""adaptsurr optimize"""

from functools import partial

from adaptsurr.cli.job import Job
from adaptsurr.cli.refine import run_loop
from adaptsurr.optimisation.runner import optimize


def run(job: Job) -> int:
    return run_loop(job, "optimize", partial(optimize, **job.aim()))
