"""A line for each round, and on a terminal a running clock for the query in progress."""

from __future__ import annotations

import shutil
import sys
import threading
import time
from contextlib import suppress
from datetime import timedelta
from typing import TextIO

from torch import Tensor

from adaptsurr.basics.tensors import brief
from adaptsurr.basics.text import printable
from adaptsurr.observations.samples import Failure
from adaptsurr.refinement.summary import Round
from adaptsurr.reporting.digest import furthest, headline, optimum_line
from adaptsurr.runs.callbacks import Callback
from adaptsurr.systems.result import Result


class Progress(Callback):
    """Prints to `stream`, by default standard output. The clock is left out if that is not a terminal."""

    def __init__(self, stream: TextIO | None = None) -> None:
        self._stream = stream or sys.stdout
        self._clock: tuple[threading.Thread, threading.Event] | None = None

    def on_query(self, z: Tensor) -> None:
        self._stop_clock()
        if self._stream.isatty() and len(z):
            text = f"querying z = {brief(z[0], 4)}" + (f" and {len(z) - 1} more" if len(z) > 1 else "")
            stop = threading.Event()
            self._clock = threading.Thread(target=self._tick, args=(text, stop), daemon=True), stop
            self._clock[0].start()

    def on_failure(self, failure: Failure) -> None:
        self._stop_clock()
        reason = " ".join(failure.reason.split())
        self._print(f"failed at z = {brief(failure.z, 4)}: {reason:.300}")

    def on_round(self, round_: Round) -> None:
        self._stop_clock()
        figures = f"{headline(round_):<32} tolerance {furthest(round_)[2]:<9.3g}"
        if round_.objective:
            figures = optimum_line(round_)
        counts = f"round {round_.index:3d}  queries {round_.n_queries:3d}  samples {round_.n_samples:3d}"
        self._print(f"{counts}  {figures} {round_.note}".rstrip())

    def on_finish(self, result: Result) -> None:
        self._stop_clock()

    def on_abort(self, error: BaseException) -> None:
        self._stop_clock()

    def _tick(self, text: str, stop: threading.Event) -> None:
        start = time.monotonic()
        with suppress(OSError):  # the terminal may have closed
            while not stop.wait(0.25):
                line = f"{timedelta(seconds=int(time.monotonic() - start))}  {text}"
                self._print(f"\r{line[: shutil.get_terminal_size().columns - 1]}", end="")
            self._print("\r\033[K", end="")

    def _print(self, text: str, end: str = "\n") -> None:
        print(printable(text, getattr(self._stream, "encoding", None)), end=end, file=self._stream, flush=True)

    def _stop_clock(self) -> None:
        if self._clock:
            thread, stop = self._clock
            stop.set()
            thread.join()
            self._clock = None
