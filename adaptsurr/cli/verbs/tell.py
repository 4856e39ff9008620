"""adaptsurr tell: store the results of queries that were run by hand."""

from __future__ import annotations

from typing import Any

from adaptsurr.cli.exit_status import DONE
from adaptsurr.cli.job import Job
from adaptsurr.descriptions.terms import Terms, TermSpec
from adaptsurr.observations.store import store_paths
from adaptsurr.observations.user_data import read_data


def run(job: Job) -> int:
    terms = job.terms
    store = job.required_file("store")
    job.required_file("data")  # only to check that it is given
    data = job.data()
    paths = store_paths(terms, store)
    n_results = _count_results(data, terms)  # read first, so that a bad table leaves no new store
    for path in paths:
        if path and not path.exists():
            print(f"Starting a new store, {path}.")

    loop = job.ask_and_tell_loop(store=store, data=None)  # the data go through `tell`, which counts the new ones
    n_new = loop.tell(data)
    print(f"Stored {n_new} new of {n_results} results.", end="")
    by_term = zip(
        paths,
        terms.from_user("samples", loop.samples),
        terms.from_user("failures", loop.failures),
        terms.from_user("pending", loop.pending),
        strict=True,
    )
    for path, samples, failures, pending in by_term:
        print(f" {path} now has {len(samples)} samples, {len(failures)} failures and {len(pending)} pending points.")
    print(f"Next: {job.command_line('ask', data=None, term=None)}")
    return DONE


def _count_results(data: Any, terms: Terms[TermSpec]) -> int:
    """Return the number of results in the user's tables, or raise InputError if one cannot be read."""
    tables = terms.from_user("data", data, None)
    return sum(len(read_data(table, term)) for table, term in zip(tables, terms, strict=True) if table)
