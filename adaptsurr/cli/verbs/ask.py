"""adaptsurr ask: print the points to evaluate next, as a table with empty columns for the outputs."""

from __future__ import annotations

import io
import sys
from contextlib import redirect_stdout
from typing import Any

from adaptsurr.cli.exit_status import DONE
from adaptsurr.cli.job import Job
from adaptsurr.cli.running import exit_status_of, print_outcome
from adaptsurr.descriptions.terms import TermSpec
from adaptsurr.observations.sample_table import write_table
from adaptsurr.observations.samples import Samples
from adaptsurr.reporting.progress import Progress
from adaptsurr.reporting.tracking.logger import MLflowLogger
from adaptsurr.systems.result import Result


def run(job: Job) -> int:
    with redirect_stdout(sys.stderr):  # the table is all that goes to standard output
        loop = job.ask_and_tell_loop(store=job.required_file("store"), callbacks=[Progress()])
        waiting = loop.ask() if job.terms.named else {None: loop.ask()}
        term = _term_to_print(job, waiting)
        points = waiting[term.name].tolist() if term.name in waiting else []
        if loop.done:
            _log_finished_run(job, loop.result)
            print_outcome(loop.result, job.config.out)
        else:
            _print_instructions(job, term, len(points), waiting)
    samples = loop.samples[term.name] if job.terms.named else loop.samples
    _print_table(term, points, samples)
    return exit_status_of(loop.result) if loop.done else DONE


def _term_to_print(job: Job, waiting: dict[str | None, Any]) -> TermSpec:
    """Return the term that the user names, or else the first that has points waiting, or else the first of all."""
    name = job.config.term or next(iter(waiting), job.terms[0].name)
    return job.terms[job.terms.position(name)]


def _log_finished_run(job: Job, result: Result) -> None:
    """Write the run's files and log it to MLflow, all at once, so that its many calls make one run there."""
    logger = MLflowLogger(job.config.experiment, run_name=job.name, params=job.tracked_params(), out=job.config.out)
    for round_ in result.rounds:
        logger.on_round(round_)
    logger.on_finish(result)


def _print_instructions(job: Job, term: TermSpec, n_points: int, waiting: dict[str | None, Any]) -> None:
    with_term = f" with {term.name}" if job.terms.named else ""
    tell_command = job.command_line("tell", data="results.csv", term=term.name)
    print(f"{n_points} to evaluate{with_term}. Fill in the outputs, then: {tell_command}")
    other_terms = [name for name in waiting if name != term.name]
    if other_terms:
        print(f"Points are waiting for {other_terms}. Ask for them with term=NAME.")


def _print_table(term: TermSpec, points: list[list[float]], samples: Samples) -> None:
    """Print the points as CSV. If the outputs have no names, the samples so far show how many there are.

    Before the first sample, there is a column for one output.
    """
    output_labels = term.output_names or term.output_labels(max(samples.y.shape[1], 1))
    empty_outputs = [None] * len(output_labels)
    if isinstance(sys.stdout, io.TextIOWrapper) and not sys.stdout.isatty():
        sys.stdout.reconfigure(encoding="utf-8")  # a file must keep the names, whatever the console's code page
    write_table(sys.stdout, [*term.input_labels, *output_labels], [[*point, *empty_outputs] for point in points])
