"""adaptsurr tell"""

from __future__ import annotations

from pathlib import Path

from adaptsurr.cli.exits import DONE
from adaptsurr.cli.job import Job
from adaptsurr.refinement.answers import read_data
from adaptsurr.refinement.loop import Refinement


def run(job: Job) -> int:
    store, answers = job.required("store"), read_data(job.required("data"), job.problem)
    if not Path(store).expanduser().exists():
        print(f"Starting a new store, {store}.")
    loop = Refinement(job.problem, store=store, **{key: value for key, value in job.options().items() if key != "data"})
    loop._record(answers)
    ledger = loop._ledger
    print(
        f"Stored {loop._n_queries} new of {len(answers)} results. {store} now has {len(ledger.samples)} samples, "
        f"{len(ledger.failures)} failures and {len(ledger.pending)} pending points.\n"
        f"Next: {job.command('ask', data=None)}"
    )
    return DONE
