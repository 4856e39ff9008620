"""adaptsurr tell"""

from __future__ import annotations

from adaptsurr.cli.exits import DONE
from adaptsurr.cli.job import Job
from adaptsurr.observations.store import store_paths
from adaptsurr.observations.user_data import read_data


def run(job: Job) -> int:
    form, store, _ = job.form, job.required("store"), job.required("data")
    data, paths = job.data(), store_paths(form.terms, store)
    tables = zip(form.terms.from_user("data", data, None), form.terms, strict=True)
    told = sum(len(read_data(table, term)) for table, term in tables if table)  # first, so a bad one leaves no store
    for path in paths:
        if path and not path.exists():
            print(f"Starting a new store, {path}.")
    loop = job.loop(store=store, data=None)
    print(f"Stored {loop.tell(data)} new of {told} results.", end="")
    counts = (form.terms.from_user("", values) for values in (loop.samples, loop.failures, loop.pending))
    for path, samples, failures, pending in zip(paths, *counts, strict=True):
        print(f" {path} now has {len(samples)} samples, {len(failures)} failures and {len(pending)} pending points.")
    print(f"Next: {job.command('ask', data=None, term=None)}")
    return DONE
