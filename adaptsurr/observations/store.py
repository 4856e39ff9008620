"""The sample store: every true evaluation, committed to one SQLite file as it arrives.

docs/simulators.md describes the format. Any change to it needs a new FORMAT and a migration.
"""

from __future__ import annotations

import json
import os
import sqlite3
from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, closing, contextmanager, nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from filelock import FileLock

from adaptsurr.descriptions.terms import Terms, TermSpec
from adaptsurr.errors import InputError
from adaptsurr.observations.observation import Observation

StorePath = str | os.PathLike[str] | Mapping[str, str | os.PathLike[str]] | None

FORMAT = 2
MAX_SAMPLES = 100_000
_APPLICATION_ID = int.from_bytes(b"asur")
_LOSSES = "CREATE TABLE IF NOT EXISTS losses (evaluation INTEGER NOT NULL, alone INTEGER NOT NULL, reason TEXT)"
_SCHEMA = (
    "CREATE TABLE layout (key TEXT PRIMARY KEY, value TEXT NOT NULL)",
    """CREATE TABLE evaluations (
        id INTEGER PRIMARY KEY, z TEXT NOT NULL, y TEXT, failure TEXT, seconds REAL, forecast TEXT
    )""",
    _LOSSES,
    f"PRAGMA application_id = {_APPLICATION_ID}",
    f"PRAGMA user_version = {FORMAT}",
)


@dataclass(frozen=True)
class Evaluation:
    """A point that was asked for or given. It is pending while it has neither `y` nor `failure`."""

    id: int
    z: list[float]
    y: list[float] | None
    failure: str | None
    seconds: float | None
    forecast: dict[str, Any] | None  # what the loop expected when it asked
    losses: tuple[bool, ...] = ()  # for each try that died with its worker or server, whether no other did

    @property
    def pending(self) -> bool:
        return self.y is None and self.failure is None

    @property
    def tries_lost(self) -> int:
        """The losses that count against this point. One that was shared may have been any neighbour's doing."""
        return sum(self.losses)


class Store:
    """With no path it lives in memory. A file is open only during a transaction, so others can share it."""

    def __init__(
        self, path: str | os.PathLike[str] | None, inputs: Sequence[str | None], outputs: Sequence[str] | None
    ) -> None:
        """`inputs` has a name, or None, for each input. A file made for other inputs or outputs is refused."""
        self.path = None if path is None else Path(path).expanduser().absolute()
        self._memory = None if self.path else sqlite3.connect(":memory:", isolation_level=None, check_same_thread=False)
        self._decoded: dict[tuple[Any, ...], Evaluation] = {}
        if self.path and not self.path.exists():
            try:
                self.path.parent.mkdir(parents=True, exist_ok=True)
            except OSError as error:
                raise InputError(f"Cannot create the store {self.path}: {error}.") from error
        with self._transaction() as db:
            self._create_or_check(db, list(inputs), None if outputs is None else list(outputs))

    @classmethod
    def for_term(cls, path: str | os.PathLike[str] | None, term: TermSpec) -> Store:
        return cls(path, term.input_names or [None] * term.n_z, term.output_names)

    def evaluations(self) -> list[Evaluation]:
        """All of them, in the order in which they were asked for."""
        with self._transaction("DEFERRED") as db:
            rows = db.execute("SELECT id, z, y, failure, seconds, forecast FROM evaluations ORDER BY id").fetchall()
            losses: dict[int, tuple[bool, ...]] = {}
            if db.execute("SELECT 1 FROM sqlite_master WHERE name = 'losses'").fetchone():
                for row, alone in db.execute("SELECT evaluation, alone FROM losses"):
                    losses[row] = (*losses.get(row, ()), bool(alone))
        # Decoding a large table again for every round would take longer than the round.
        keys: list[tuple[Any, ...]] = [(*row, losses.get(row[0], ())) for row in rows]
        self._decoded = {key: self._decoded.get(key) or _decode(*key) for key in keys}
        return list(self._decoded.values())

    def add_pending(self, points: list[list[float]], forecasts: Sequence[dict[str, Any] | None]) -> None:
        """Note what is being asked, unless another process has just asked for the same."""
        with self._transaction() as db:
            db.execute(f"PRAGMA user_version = {FORMAT}")  # a reader of format 1 would choke on today's forecasts
            db.executemany(
                "INSERT INTO evaluations (z, forecast) SELECT ?1, ?2 WHERE ?1 NOT IN (SELECT z FROM evaluations)",
                [(json.dumps(z), _dump(forecast)) for z, forecast in zip(points, forecasts, strict=True)],
            )

    def record(self, results: Sequence[tuple[int | None, Observation]]) -> None:
        """Commit (id, observation) pairs, all or none. One with an id settles that row, if it has no outputs yet."""
        with self._transaction() as db:
            for row, observation in results:
                values = (json.dumps(observation.z), _dump(observation.y), observation.failure, observation.seconds)
                update = "UPDATE evaluations SET z = ?, y = ?, failure = ?, seconds = ? WHERE id = ? AND y IS NULL"
                if not db.execute(update, (*values, row)).rowcount:
                    db.execute("INSERT INTO evaluations (z, y, failure, seconds) VALUES (?, ?, ?, ?)", values)

    def record_loss(self, row: int, alone: bool, reason: str) -> None:
        with self._transaction() as db:
            db.execute(_LOSSES)
            db.execute("INSERT INTO losses VALUES (?, ?, ?)", (row, alone, reason))

    def reopen(self, rows: Sequence[int], *, anew: bool = True) -> None:
        """Make these failures pending again. `anew` gives them back all their tries."""
        if not rows:
            return
        with self._transaction() as db:
            db.execute(_LOSSES)
            if anew:
                db.executemany("DELETE FROM losses WHERE evaluation = ?", [(row,) for row in rows])
            db.executemany("UPDATE evaluations SET failure = NULL WHERE id = ?", [(row,) for row in rows])

    def turn(self) -> AbstractContextManager[Any]:
        """Held from asking to recording, so that two runs take turns and never make the same query."""
        return nullcontext() if self.path is None else FileLock(f"{self.path}.lock")

    def _create_or_check(self, db: sqlite3.Connection, inputs: list[str | None], outputs: list[str] | None) -> None:
        application, version = (
            db.execute(f"PRAGMA {name}").fetchone()[0] for name in ("application_id", "user_version")
        )
        if not application and not db.execute("SELECT 1 FROM sqlite_master").fetchone():
            for statement in _SCHEMA:
                db.execute(statement)
            db.executemany(
                "INSERT INTO layout VALUES (?, ?)", [("inputs", json.dumps(inputs)), ("outputs", json.dumps(outputs))]
            )
            return
        if application != _APPLICATION_ID:
            raise InputError(f"{self.path} is a database, but not an adaptsurr store. Choose another file.")
        if version > FORMAT:
            raise InputError(
                f"{self.path} has format {version}; this adaptsurr reads up to {FORMAT}. Upgrade adaptsurr."
            )
        layout = {key: json.loads(value) for key, value in db.execute("SELECT key, value FROM layout")}
        first = db.execute("SELECT y FROM evaluations WHERE y IS NOT NULL").fetchone()
        stored_outputs = layout["outputs"] or (first and [None] * len(_load(first[0])))
        for kind, stored, wanted in (("inputs", layout["inputs"], inputs), ("outputs", stored_outputs, outputs)):
            if stored and wanted and not _compatible(stored, wanted):
                raise InputError(
                    f"{self.path} holds samples with {_describe(kind, stored)}, but this problem has "
                    f"{_describe(kind, wanted)}. Choose another store."
                )

    @contextmanager
    def _transaction(self, mode: str = "IMMEDIATE") -> Iterator[sqlite3.Connection]:
        try:
            with self._connect() as db, db:
                db.execute(f"BEGIN {mode}")
                yield db
        except sqlite3.DatabaseError as error:
            raise InputError(f"Cannot use {self.path} as a store: {error}.") from error

    def _connect(self) -> AbstractContextManager[sqlite3.Connection]:
        if self._memory is not None:
            return nullcontext(self._memory)
        return closing(sqlite3.connect(str(self.path), timeout=600, isolation_level=None))


def store_paths(terms: Terms[TermSpec], store: Any) -> list[Path | None]:
    """Each term's file: s.NAME.db for s.db, unless a dict names them."""
    paths = terms.from_user("store", store, shared=True)
    if any(not isinstance(path, str | os.PathLike | None) for path in paths):
        raise InputError(f"store must be a path, or with terms a dict of paths; got {store!r:.100}.")
    paths = [None if path is None else Path(path).expanduser() for path in paths]
    if terms.named and store is not None and not isinstance(store, Mapping):
        return [paths[0].with_name(f"{paths[0].stem}.{term.name}{paths[0].suffix}") for term in terms]
    files = [path.resolve() for path in paths if path]
    if len(set(files)) < len(files):
        raise InputError("Each term needs a store of its own. For one simulator at several places, use sites.")
    return paths


def _compatible(stored: Sequence[str | None], wanted: Sequence[str | None]) -> bool:
    return len(stored) == len(wanted) and all(
        None in pair or pair[0] == pair[1] for pair in zip(stored, wanted, strict=True)
    )


def _describe(kind: str, names: Sequence[str | None]) -> str:
    return f"{len(names)} unnamed {kind}" if None in names else f"the {kind} {list(names)}"


def _decode(row: int, z: str, y: str, failure: str, seconds: float, forecast: str, losses: Any) -> Evaluation:
    return Evaluation(row, _load(z), _load(y), failure, seconds, _load(forecast), losses)


def _dump(value: Any) -> str | None:
    return None if value is None else json.dumps(value)


def _load(text: str | None) -> Any:
    return None if text is None else json.loads(text)
