"""One MLflow run, through a client of its own so that MLflow's global state is left alone."""

from __future__ import annotations

import hashlib
import math
import os
import re
import sqlite3
import time
import warnings
from collections.abc import Callable, Mapping
from contextlib import closing, nullcontext, suppress
from itertools import count
from pathlib import Path
from typing import Any
from urllib.parse import quote, unquote, urlsplit

from filelock import FileLock

from adaptsurr.basics.text import printable
from adaptsurr.errors import InputError
from adaptsurr.reporting.courier import Courier

_SQLITE = "sqlite:///"
_SCHEMES = ("", "file", "http", "https", "databricks", "databricks-uc", "sqlite", "postgresql", "mysql", "mssql")
_LONGEST_KEY = 250
_UPLOAD = 120.0  # s, for the files, once the server has just answered


class TrackedRun:
    """The tracking URI defaults to MLFLOW_TRACKING_URI, else to where a plain `mlflow ui` looks.

    Only a URI that makes no sense is an error. Any other trouble is a warning. `id` is None until the run exists.
    """

    def __init__(
        self, experiment: str, name: str | None, params: Mapping[str, Any], tracking_uri: str | None = None
    ) -> None:
        from mlflow import MlflowClient
        from mlflow.entities import Param

        uri = tracking_uri or os.environ.get("MLFLOW_TRACKING_URI")
        database, scheme = _database(uri), urlsplit(uri or "").scheme.split("+")[0]
        self.id: str | None = None
        self._courier = Courier(remote=scheme not in ("", "file", "sqlite"))
        if len(scheme) > 1 and scheme not in _SCHEMES:  # only a plug-in can give it a meaning
            try:
                MlflowClient(uri)
            except Exception as error:
                raise InputError(f"Cannot start an MLflow run in the experiment {experiment!r}: {error}") from error

        def start() -> None:
            # Two processes that create one database, or one experiment in it, race.
            with FileLock(f"{database}.lock") if database else nullcontext():
                self._client = MlflowClient(_database_uri(database, uri) if database else uri)
                if database:
                    _follow_move(database)
                experiment_id = _experiment(self._client, printable(experiment), database)
            self.id = self._client.create_run(experiment_id, run_name=name and printable(name)).info.run_id

        self._courier.send(start)
        entries = {_key(key): printable(str(value))[:6000] for key, value in params.items()}
        self._send(lambda run: self._client.log_batch(run, params=[Param(*entry) for entry in entries.items()]))

    @property
    def keeping_up(self) -> bool:
        return self.id is not None and not self._courier.behind

    def log_metrics(self, metrics: Mapping[str, float], step: int = 0) -> None:
        """Values that are not finite are left out, since MLflow would plot infinity as 1.8e308."""
        from mlflow.entities import Metric

        now = int(1000 * time.time())
        rows = [Metric(_key(key), value, now, step) for key, value in metrics.items() if math.isfinite(value)]
        self._send(lambda run: self._client.log_batch(run, metrics=rows))

    def log_files(self, paths: list[Path]) -> None:
        self._upload(lambda run: [self._client.log_artifact(run, str(path)) for path in paths])

    def log_model(self, folder: Path) -> None:
        """It then loads from runs:/RUN_ID/ and the folder's name."""
        self._upload(lambda run: self._client.log_artifacts(run, str(folder), folder.name))

    def end(self, status: str = "FINISHED", **tags: str) -> None:
        def end(run: str) -> None:
            for key, value in tags.items():
                self._client.set_tag(run, key, printable(value)[:5000])
            self._client.set_terminated(run, status)

        self._send(end)

    def _upload(self, call: Callable[[str], Any]) -> None:
        self._send(lambda run: self._client.get_run(run))
        self._send(call, patience=_UPLOAD)

    def _send(self, call: Callable[[str], Any], **options: float) -> None:
        self._courier.send(lambda: self.id and call(self.id), **options)


def _database(uri: str | None) -> Path | None:
    if uri is None or not uri:
        return Path("mlflow.db").absolute()
    if not uri.startswith(_SQLITE) or ":memory:" in uri:
        return None
    return Path(unquote(re.sub(r"\?\w+=.*", "", uri.removeprefix(_SQLITE)))).expanduser().absolute()


def _database_uri(database: Path, given: str | None) -> str:
    """With an absolute path, since MLflow remembers a database by its URI. There, ? and % have a meaning."""
    from sqlalchemy.engine import make_url

    options = found[0] if (found := re.search(r"\?\w+=.*", given or "")) else ""
    for uri in (f"{_SQLITE}{database}", _SQLITE + quote(str(database), safe="/:\\")):
        if make_url(uri).database == str(database):
            return uri + options
    raise InputError(f"the path {database} needs SQLAlchemy 2.1 or later, for its ? or %")


def _experiment(client: Any, name: str, database: Path | None) -> str:
    """A deleted experiment keeps its name, and takes no runs. Restoring it would bring its old runs back."""
    for number in count(1):
        current = name if number == 1 else f"{name} ({number})"
        found = client.get_experiment_by_name(current)
        if found is None:
            if number > 1:
                warnings.warn(f"The MLflow experiment {name!r} was deleted, so runs go to {current!r}.", stacklevel=2)
            return client.create_experiment(current, (database.parent / "mlruns").as_uri() if database else None)
        if found.lifecycle_stage == "active":
            break
    return found.experiment_id


def _follow_move(database: Path) -> None:
    """MLflow stores the absolute path of mlruns/, and has no call to change it after the folder has moved."""
    home = (database.parent / "mlruns").as_uri()
    with suppress(sqlite3.Error), closing(sqlite3.connect(database, timeout=10)) as db, db:
        ours = "SELECT DISTINCT artifact_location FROM experiments WHERE artifact_location LIKE 'file:%/mlruns'"
        for (old,) in db.execute(f"{ours} AND artifact_location != ?", (home,)).fetchall():
            db.execute("UPDATE experiments SET artifact_location = ? WHERE artifact_location = ?", (home, old))
            for run, place in db.execute("SELECT run_uuid, artifact_uri FROM runs").fetchall():
                if place.startswith(f"{old}/") and (database.parent / "mlruns" / run).is_dir():
                    db.execute("UPDATE runs SET artifact_uri = ? WHERE run_uuid = ?", (home + place[len(old) :], run))


def _key(text: str) -> str:
    """MLflow takes a key only if it is short, and could be a relative path."""
    key = re.sub(r"[^\w\-. /]|^[/.]|/$|(?<=/)[/.]", "_", printable(text)) or "_"
    if len(key) <= _LONGEST_KEY:
        return key
    return f"{key[: _LONGEST_KEY - 9]}_{hashlib.sha256(key.encode()).hexdigest()[:8]}"
