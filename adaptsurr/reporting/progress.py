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

from adaptsurr.basics.formatting import format_numbers
from adaptsurr.basics.text import printable
from adaptsurr.observations.samples import Failure
from adaptsurr.refinement.summary import Round
from adaptsurr.reporting.headlines import optimisation_line, refinement_line
from adaptsurr.runs.callbacks import Callback
from adaptsurr.systems.result import Result

_INPUT_DIGITS = 4  # enough to recognise a point, and short enough for several inputs on a line
_LONGEST_REASON = 300  # characters of a failure's reason. The store has the rest
_REDRAW_INTERVAL = 0.25  # s. A quicker query shows no clock, and a slower one never skips a second
_ERASE_LINE = "\r\033[K"


class Progress(Callback):
    """A callback that prints a line for each round and each failure, and a clock while a query runs.

    Args:
        stream: Where to print, by default standard output. The clock is left out if that is not a terminal.

    Example:
        >>> import io
        >>> from adaptsurr.problems import zermelo
        >>> lines = io.StringIO()
        >>> result = asr.refine(zermelo.problem(), zermelo.truth, callbacks=[asr.Progress(lines)])
        >>> lines.getvalue().startswith("round")
        True
    """

    def __init__(self, stream: TextIO | None = None) -> None:
        self._stream = stream or sys.stdout
        self._clock: _Clock | None = None

    def on_query(self, z: Tensor) -> None:
        self._stop_clock()
        if self._stream.isatty() and len(z):
            others = f" and {len(z) - 1} more" if len(z) > 1 else ""
            self._clock = _Clock(self._stream, f"querying z = {format_numbers(z[0], _INPUT_DIGITS)}{others}")

    def on_failure(self, failure: Failure) -> None:
        self._stop_clock()
        reason = " ".join(failure.reason.split())[:_LONGEST_REASON]
        _print(self._stream, f"failed at z = {format_numbers(failure.z, _INPUT_DIGITS)}: {reason}")

    def on_round(self, round_: Round) -> None:
        self._stop_clock()
        counts = f"round {round_.index:3d}  queries {round_.n_queries:3d}  samples {round_.n_samples:3d}"
        if round_.n_reruns:
            counts += f"  reruns {round_.n_reruns:4d}"
        figures = optimisation_line(round_) if round_.objective else refinement_line(round_)
        _print(self._stream, f"{counts}  {figures} {round_.note}".rstrip())

    def on_finish(self, result: Result) -> None:
        self._stop_clock()

    def on_abort(self, error: BaseException) -> None:
        self._stop_clock()

    def _stop_clock(self) -> None:
        if self._clock is not None:
            self._clock.stop()
            self._clock = None


class _Clock:
    """A thread that redraws one line of a terminal with the time since it was made, until it is stopped."""

    def __init__(self, stream: TextIO, caption: str) -> None:
        self._stream = stream
        self._caption = caption
        self._stopped = threading.Event()
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._thread.start()

    def stop(self) -> None:
        """Return once the line is erased."""
        self._stopped.set()
        self._thread.join()

    def _run(self) -> None:
        start = time.monotonic()
        with suppress(OSError):  # the terminal may have closed
            while not self._stopped.wait(_REDRAW_INTERVAL):
                elapsed = timedelta(seconds=int(time.monotonic() - start))
                width = shutil.get_terminal_size().columns - 1  # a line that wrapped could not be overwritten
                line = f"{elapsed}  {self._caption}"[:width]
                _print(self._stream, f"\r{line}", end="")
            _print(self._stream, _ERASE_LINE, end="")


def _print(stream: TextIO, text: str, end: str = "\n") -> None:
    encoding = getattr(stream, "encoding", None)
    print(printable(text, encoding), end=end, file=stream, flush=True)
