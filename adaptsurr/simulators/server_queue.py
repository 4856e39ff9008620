"""The calls that this machine has sent to a server and that have no answer yet, oldest first.

A UM-Bridge server may have a single worker, and goes on with a call that we gave up. So a call's time counts only
once those before it are answered. The queue is kept in files, since workers and restarted runs must see it too. Each
call has a ticket: an empty file whose name sorts by the time of sending.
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

_HEAD_START_SECONDS = 0.1  # for the call before, so that the server sees the calls in the order of their tickets
_KEY_LENGTH = 24  # hexadecimal digits: enough to tell servers apart, in a folder name that stays short


class ServerQueue:
    """The queue of this user's calls to the server at `url`."""

    def __init__(self, url: str) -> None:
        user_and_server = f"{os.path.expanduser('~')} {url}"
        key = hashlib.sha256(user_and_server.encode()).hexdigest()[:_KEY_LENGTH]
        self._folder = Path(tempfile.gettempdir(), f"adaptsurr-server-{key}")

    @contextmanager
    def joining(self) -> Iterator[str]:
        """Yield a new ticket. Send the call within this context, in which no other call can join."""
        self._folder.mkdir(mode=0o700, exist_ok=True)
        with FileLock(self._folder / "lock"):
            if any(self._folder.glob("*.call")):
                time.sleep(_HEAD_START_SECONDS)
            ticket = f"{time.time_ns():024d}-{uuid.uuid4().hex}.call"
            (self._folder / ticket).touch()
            yield ticket

    def ahead_of(self, ticket: str) -> list[Path]:
        """Return the tickets of the earlier calls that have no answer yet."""
        return sorted(path for path in self._folder.glob("*.call") if path.name < ticket)

    def remove_up_to(self, ticket: str) -> None:
        """Remove a ticket and all before it. Once a call is answered, no earlier one is in anyone's way."""
        for path in [*self.ahead_of(ticket), self._folder / ticket]:
            path.unlink(missing_ok=True)
