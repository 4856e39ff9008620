"""The clock that `Progress` shows while a query runs."""

import io
import time

import adaptsurr as asr
from tests.helpers import tensor


class Terminal(io.StringIO):
    def isatty(self):
        return True


def printed_during_a_query(stream, longest_wait):
    """Start a query, interrupt it once something is printed or the wait in seconds is over, and return the text."""
    progress = asr.Progress(stream)
    progress.on_query(tensor([[0.25]]))
    deadline = time.monotonic() + longest_wait
    while not stream.getvalue() and time.monotonic() < deadline:
        time.sleep(0.05)
    progress.on_abort(KeyboardInterrupt())
    return stream.getvalue()


def test_a_terminal_shows_the_running_query():
    assert "querying z = [0.25]" in printed_during_a_query(Terminal(), longest_wait=10)


def test_a_file_does_not_show_the_running_query():
    assert printed_during_a_query(io.StringIO(), longest_wait=0.5) == ""
