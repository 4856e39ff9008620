"""The calls that this machine has sent to a server and that have no answer yet, oldest first.

A UM-Bridge server may have a single worker, and goes on with a call that we gave up. So a call's time counts only
once those before it are answered. The queue is kept in files, since workers and restarted runs must see it too.
"""

from __future__ import annotations

import hashlib
import os
import tempfile
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from filelock import FileLock

_HEAD_START = 0.1  # s, so that the server sees the calls in the same order


class ServerQueue:
    def __init__(self, url: str) -> None:
        key = hashlib.sha256(f"{os.path.expanduser('~')} {url}".encode()).hexdigest()[:24]
        self._folder = Path(tempfile.gettempdir(), f"adaptsurr-server-{key}")

    @contextmanager
    def joining(self) -> Iterator[str]:
        """Gives a ticket. Send the call within this."""
        self._folder.mkdir(mode=0o700, exist_ok=True)
        with FileLock(self._folder / "lock"):
            if any(self._folder.glob("*.call")):
                time.sleep(_HEAD_START)
            ticket = f"{time.time_ns():024d}-{uuid.uuid4().hex}.call"
            (self._folder / ticket).touch()
            yield ticket

    def ahead_of(self, ticket: str) -> list[Path]:
        return sorted(path for path in self._folder.glob("*.call") if path.name < ticket)

    def clear_to(self, ticket: str) -> None:
        """Once a call is answered, none before it is in anyone's way."""
        for path in [*self.ahead_of(ticket), self._folder / ticket]:
            path.unlink(missing_ok=True)
