"""Ways to measure time and memory, and to keep records, which the studies share."""

import json
import resource
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

Record = dict[str, Any]  # what a study keeps of one run, as JSON can hold it

_KIB_PER_MIB = 1024


class TimedFunction:
    """A function that counts its completed calls, and adds up their time on the given clock."""

    def __init__(self, function: Callable, clock: Callable[[], float] = time.perf_counter) -> None:
        self.function = function
        self.clock = clock
        self.calls = 0
        self.seconds = 0.0

    def __call__(self, *arguments: Any) -> Any:
        start = self.clock()
        value = self.function(*arguments)
        self.seconds += self.clock() - start
        self.calls += 1
        return value


def with_cpu_seconds(function: Callable, *arguments: Any, **options: Any) -> tuple[Any, float]:
    """Return a call's value and its CPU time, which other work on the machine does not stretch."""
    start = time.process_time()
    value = function(*arguments, **options)
    return value, time.process_time() - start


def peak_mib() -> float:
    """Return the highest resident size that this process has had, on Linux."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / _KIB_PER_MIB


def seconds_by_phase(rounds: list) -> dict[str, float]:
    """Return the time of each phase of the loop, summed over the rounds of a result."""
    return {phase: sum(each.seconds[phase] for each in rounds) for phase in rounds[0].seconds}


def write_record(record: Record, path: Path) -> None:
    """Write a record in one step, so that an interrupted run leaves no half of one."""
    scratch = path.with_suffix(".tmp")
    scratch.write_text(json.dumps(record))
    scratch.replace(path)


def read_record(path: Path) -> Record:
    return json.loads(path.read_text())
