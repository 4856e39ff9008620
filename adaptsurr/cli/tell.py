"""adaptsurr tell"""

from __future__ import annotations

from pathlib import Path

from adaptsurr.cli.exits import DONE
from adaptsurr.cli.job import Job
from adaptsurr.refinement.loop import Refinement
from adaptsurr.storage.told import read_data


def run(job: Job) -> int:
    store, data = job.required("store"), job.required("data")
    told = len(read_data(data, job.form.terms[0]))  # so that a bad table leaves no new store behind
    if not Path(store).expanduser().exists():
        print(f"Starting a new store, {store}.")
    loop = Refinement(job.problem, store=store, **{key: value for key, value in job.options().items() if key != "data"})
    new = loop.tell(data)
    print(
        f"Stored {new} new of {told} results. {store} now has {len(loop.samples)} samples, "
        f"{len(loop.failures)} failures and {len(loop.pending)} pending points.\n"
        f"Next: {job.command('ask', data=None)}"
    )
    return DONE
