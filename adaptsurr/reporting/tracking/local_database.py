"""MLflow's local store: an SQLite file, with the runs' files in the folder mlruns/ beside it."""

from __future__ import annotations

import re
import sqlite3
from contextlib import closing, suppress
from pathlib import Path
from urllib.parse import quote, unquote

from adaptsurr.errors import InputError

_SQLITE_PREFIX = "sqlite:///"
_URI_OPTIONS = re.compile(r"\?\w+=.*")  # such as ?timeout=30. A ? alone may be part of the path
_LOCK_TIMEOUT = 10  # s, to wait for another process that is writing


def database_path(uri: str | None) -> Path | None:
    """Return the SQLite file that a tracking URI names, or None. With no URI, it is where a plain `mlflow ui` looks."""
    if not uri:
        return Path("mlflow.db").absolute()
    if not uri.startswith(_SQLITE_PREFIX) or ":memory:" in uri:
        return None
    quoted_path = _URI_OPTIONS.sub("", uri.removeprefix(_SQLITE_PREFIX))
    return Path(unquote(quoted_path)).expanduser().absolute()


def absolute_uri(database: Path, given_uri: str | None) -> str:
    """Return a URI with the database's absolute path, since MLflow remembers a database by its URI.

    In a URI, ? and % have a meaning, and only some versions of SQLAlchemy take them quoted. So both forms are tried.
    """
    from sqlalchemy.engine import make_url

    match = _URI_OPTIONS.search(given_uri or "")
    options = match[0] if match else ""
    for path in (str(database), quote(str(database), safe="/:\\")):
        uri = _SQLITE_PREFIX + path
        if make_url(uri).database == str(database):
            return uri + options
    raise InputError(f"the path {database} needs SQLAlchemy 2.1 or later, for its ? or %")


def artifact_folder(database: Path) -> Path:
    return database.parent / "mlruns"


def repair_artifact_paths(database: Path) -> None:
    """Point the experiments and runs at the mlruns/ beside the database, in case their folder has been moved.

    MLflow stores the absolute path of mlruns/, and has no call to change it.
    """
    folder = artifact_folder(database)
    new_location = folder.as_uri()
    with suppress(sqlite3.Error), closing(sqlite3.connect(database, timeout=_LOCK_TIMEOUT)) as connection, connection:
        old_locations = connection.execute(
            "SELECT DISTINCT artifact_location FROM experiments "
            "WHERE artifact_location LIKE 'file:%/mlruns' AND artifact_location != ?",
            (new_location,),
        ).fetchall()
        for (old_location,) in old_locations:
            connection.execute(
                "UPDATE experiments SET artifact_location = ? WHERE artifact_location = ?", (new_location, old_location)
            )
            for run_id, run_uri in connection.execute("SELECT run_uuid, artifact_uri FROM runs").fetchall():
                has_moved_along = run_uri.startswith(f"{old_location}/") and (folder / run_id).is_dir()
                if has_moved_along:
                    new_uri = new_location + run_uri.removeprefix(old_location)
                    connection.execute("UPDATE runs SET artifact_uri = ? WHERE run_uuid = ?", (new_uri, run_id))
