"""adaptsurr ask"""

from __future__ import annotations

import io
import sys
from contextlib import redirect_stdout

from adaptsurr.cli.exits import DONE
from adaptsurr.cli.job import Job
from adaptsurr.cli.refine import summarise
from adaptsurr.observations.sample_table import write_table
from adaptsurr.reporting.mlflow_logger import MLflowLogger
from adaptsurr.reporting.progress import Progress


def run(job: Job) -> int:
    with redirect_stdout(sys.stderr):  # the table is all that goes to standard output
        store, out = job.required("store"), job.config.out
        logger = MLflowLogger(job.config.experiment, run_name=job.name, params=job.params(), out=out)
        loop = job.loop(store=store, callbacks=[Progress()])
        form, asked = job.form, loop.ask()
        asked = asked if form.terms.named else {None: asked}
        term = form.terms[form.terms.position(job.config.term or next(iter(asked), form.terms[0].name))]
        z = asked[term.name].tolist() if term.name in asked else []
        status = DONE
        if loop.done:
            for round_ in loop.result.rounds:
                logger.on_round(round_)
            logger.on_finish(loop.result)
            status = summarise(loop.result, out)
        else:
            whose, tell = (
                f" with {term.name}" * form.terms.named,
                job.command("tell", data="results.csv", term=term.name),
            )
            print(f"{len(z)} to evaluate{whose}. Fill in the outputs, then: {tell}")
            if others := [name for name in asked if name != term.name]:
                print(f"Points are waiting for {others}. Ask for them with term=NAME.")
    samples = loop.samples[term.name] if form.terms.named else loop.samples
    outputs = term.output_names or term.output_labels(max(samples.y.shape[1], 1))
    if isinstance(sys.stdout, io.TextIOWrapper) and not sys.stdout.isatty():
        sys.stdout.reconfigure(encoding="utf-8")  # a file must keep the names, whatever the console's code page
    write_table(sys.stdout, [*term.input_labels, *outputs], [[*row, *[None] * len(outputs)] for row in z])
    return status
