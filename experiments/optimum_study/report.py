"""The verdict on each record, and the study's records as text."""

from collections import Counter

import numpy as np

from experiments.measuring import Record
from experiments.optimum_study.checks import ratio
from testbed.optimal_control.awkward_optima import TRAITS

RATIOS = ("error", "violation", "shortfall")  # a converged run passes if none is above 1


def verdict(record: Record) -> str:
    """Return "pass", "wrong" for a false claim, "unsolved" for no claim, or "unchecked" if there is no reference."""
    if record["out_of_reach"]:
        if record["status"] == "converged":
            return "wrong"
        return "pass" if record["status"] == "blocked" and record["named"] else "unsolved"
    if record["status"] != "converged":
        return "unsolved"
    if not all(record.get(key, 0) <= 1 for key in RATIOS):
        return "wrong"
    return "unchecked" if "reference_failure" in record else "pass"


def describe(record: Record) -> str:
    """Return one line on a run."""
    traits = [f"{sort}={value}" for sort, value in record["traits"].items() if value not in ("none", 0)]
    parts = [f"{record['seed']} {verdict(record).upper()} [{', '.join(traits)}] {record['status']}"]
    if "queries" in record:
        parts.append(f"{record['queries']} queries, {record['seconds']:.0f} s")
    parts += [f"{key} {record[key]:.2g}" for key in (*RATIOS, "domain_excess") if key in record]
    if record.get("shortfall", 0) > 1:
        parts.append(f"which is {record['shortfall_over_tolerance']:.2g} of the tolerance")
        parts.append(f"the reference's own error is {ratio(record['reference_error'], record['gap_and_bound']):.2g}")
    if "reference_failure" in record:
        parts.append(f"NO REFERENCE: {record['reference_failure']}")
    if record["out_of_reach"]:
        parts.append(f"out of reach: {record['out_of_reach']}")
    if record["status"] != "converged":
        parts.append(record["message"])
    return "; ".join(parts)


def _tally(records: list[Record]) -> str:
    counts = ", ".join(f"{count} {name}" for name, count in sorted(Counter(map(verdict, records)).items()))
    ended = [record for record in records if "queries" in record]
    if not ended:
        return counts
    queries = np.median([record["queries"] for record in ended])
    seconds = np.median([record["seconds"] for record in ended])
    return f"{counts}; median {queries:g} queries, {seconds:.0f} s"


def summarise(records: list[Record]) -> None:
    """Print the verdicts in all, the worst of each ratio, and the verdicts by trait."""
    print(f"\n{len(records)} runs: {_tally(records)}")
    print("Statuses:", dict(Counter(record["status"] for record in records)))
    for name in ("wrong", "unsolved", "unchecked"):
        seeds = [record["seed"] for record in records if verdict(record) == name]
        if seeds:
            print(f"Seeds {name}: {seeds}")
    for key in (*RATIOS, "distance", "shortfall_over_tolerance", "domain_excess"):
        measured = [record for record in records if key in record]
        if measured:
            worst = max(measured, key=lambda record, key=key: record[key])
            above = sum(record[key] > 1 for record in measured)
            print(f"{key}: worst {worst[key]:.2g} (seed {worst['seed']}), above 1 in {above} of {len(measured)}")
    for sort, choices in TRAITS.items():
        for choice in dict.fromkeys(choices):
            group = [record for record in records if record["traits"][sort] == choice]
            if group:
                print(f"  {sort + '=' + choice:28}{_tally(group)}")
