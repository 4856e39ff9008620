"""adaptsurr optimize: choose the problem's variables, and query the true g where the optimum needs that."""

from functools import partial

from adaptsurr.cli.job import Job
from adaptsurr.cli.running import run_loop
from adaptsurr.optimisation.optimize import optimize


def run(job: Job) -> int:
    return run_loop(job, "optimize", partial(optimize, **job.optimisation_options()))
