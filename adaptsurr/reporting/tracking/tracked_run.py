"""One MLflow run, through a client of its own so that MLflow's global state is left alone.

MLflow is slow to import, so it is imported only when a run starts.
"""

from __future__ import annotations

import hashlib
import math
import os
import re
import time
import warnings
from collections.abc import Callable, Mapping
from itertools import count
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from filelock import FileLock

from adaptsurr.basics.text import printable
from adaptsurr.errors import InputError
from adaptsurr.reporting.tracking import local_database
from adaptsurr.reporting.tracking.senders import BackgroundSender, DirectSender, Sender

_LOCAL_SCHEMES = ("", "file", "sqlite")
_BUILT_IN_SCHEMES = (*_LOCAL_SCHEMES, "http", "https", "databricks", "databricks-uc", "postgresql", "mysql", "mssql")
_UPLOAD_TIMEOUT = 120.0  # s, for the files, once the server has just answered

# In characters. MLflow may refuse longer ones.
_LONGEST_KEY = 250
_LONGEST_PARAM = 6000
_LONGEST_TAG = 5000
_HASH_LENGTH = 8  # hexadecimal digits that keep two shortened keys apart


class TrackedRun:
    """A run in MLflow, which starts when this is made.

    Only a URI that makes no sense is an error. Any other trouble is a warning.

    Args:
        experiment: The experiment's name. It is created if need be.
        name: The run's name.
        params: Logged as the run's parameters.
        tracking_uri: By default MLFLOW_TRACKING_URI, or else where a plain `mlflow ui` looks.

    Attributes:
        id: MLflow's id for the run. It is None until the run exists.
    """

    def __init__(
        self, experiment: str, name: str | None, params: Mapping[str, Any], tracking_uri: str | None = None
    ) -> None:
        # Importing MLflow here keeps its import out of the time that a server has to answer.
        from mlflow.entities import Param

        uri = tracking_uri or os.environ.get("MLFLOW_TRACKING_URI")
        database = local_database.database_path(uri)
        self.id: str | None = None
        self._sender = _sender_for(uri, experiment)

        def start() -> None:
            self._client, experiment_id = _connect(uri, database, printable(experiment))
            run = self._client.create_run(experiment_id, run_name=name and printable(name))
            self.id = run.info.run_id

        self._sender.send(start)
        texts = {_valid_key(key): printable(str(value))[:_LONGEST_PARAM] for key, value in params.items()}
        self._send(lambda run_id: self._client.log_batch(run_id, params=[Param(*entry) for entry in texts.items()]))

    @property
    def is_keeping_up(self) -> bool:
        """Whether the run exists, and no call to MLflow is waiting."""
        return self.id is not None and not self._sender.is_behind

    def log_metrics(self, metrics: Mapping[str, float], step: int = 0) -> None:
        """Log the values that are finite. MLflow would plot infinity as 1.8e308."""
        from mlflow.entities import Metric

        milliseconds = int(1000 * time.time())
        finite = [
            Metric(_valid_key(key), value, timestamp=milliseconds, step=step)
            for key, value in metrics.items()
            if math.isfinite(value)
        ]
        self._send(lambda run_id: self._client.log_batch(run_id, metrics=finite))

    def log_files(self, paths: list[Path]) -> None:
        def upload(run_id: str) -> None:
            for path in paths:
                self._client.log_artifact(run_id, str(path))

        self._send_upload(upload)

    def log_model(self, folder: Path) -> None:
        """Upload a saved model, which then loads from runs:/RUN_ID/ and the folder's name."""
        self._send_upload(lambda run_id: self._client.log_artifacts(run_id, str(folder), folder.name))

    def end(self, status: str = "FINISHED", **tags: str) -> None:
        """Set the tags, and end the run with one of MLflow's statuses."""

        def tag_and_terminate(run_id: str) -> None:
            for key, value in tags.items():
                self._client.set_tag(run_id, key, printable(value)[:_LONGEST_TAG])
            self._client.set_terminated(run_id, status)

        self._send(tag_and_terminate)

    def _send_upload(self, upload: Callable[[str], Any]) -> None:
        """Send a quick call first, so that the long wait for an upload is spent only on a server that answers."""
        self._send(lambda run_id: self._client.get_run(run_id))
        self._send(upload, timeout=_UPLOAD_TIMEOUT)

    def _send(self, call: Callable[[str], Any], timeout: float | None = None) -> None:
        """Send a call that takes the run's id. It is dropped if, when its turn comes, the run has failed to start."""

        def call_if_started() -> None:
            if self.id:
                call(self.id)

        self._sender.send(call_if_started, timeout)


def _sender_for(uri: str | None, experiment: str) -> Sender:
    """Return the way to reach this URI, or raise InputError if MLflow does not know its scheme."""
    from mlflow import MlflowClient

    scheme = urlsplit(uri or "").scheme.split("+")[0]  # without the driver, as in postgresql+psycopg2
    is_drive_letter = len(scheme) == 1
    if scheme not in _BUILT_IN_SCHEMES and not is_drive_letter:
        try:
            MlflowClient(uri)  # only a plug-in can give the scheme a meaning
        except Exception as error:
            raise InputError(f"Cannot start an MLflow run in the experiment {experiment!r}: {error}") from error
    return DirectSender() if scheme in _LOCAL_SCHEMES else BackgroundSender()


def _connect(uri: str | None, database: Path | None, experiment: str) -> tuple[Any, str]:
    """Return a client, and the id of the experiment. `database` is the SQLite file that the URI names, if any."""
    from mlflow import MlflowClient

    if database is None:
        client = MlflowClient(uri)
        return client, _experiment_id(client, experiment, artifact_location=None)
    with FileLock(f"{database}.lock"):  # two processes that create one database, or one experiment in it, race
        client = MlflowClient(local_database.absolute_uri(database, uri))
        local_database.repair_artifact_paths(database)
        return client, _experiment_id(client, experiment, local_database.artifact_folder(database).as_uri())


def _experiment_id(client: Any, name: str, artifact_location: str | None) -> str:
    """Find or create the experiment, as "NAME (2)" and so on if it was deleted.

    A deleted experiment keeps its name, and takes no runs. Restoring it would bring its old runs back.
    """
    for number in count(1):
        candidate = name if number == 1 else f"{name} ({number})"
        experiment = client.get_experiment_by_name(candidate)
        if experiment is None:
            if number > 1:
                warnings.warn(f"The MLflow experiment {name!r} was deleted, so runs go to {candidate!r}.", stacklevel=2)
            return client.create_experiment(candidate, artifact_location)
        if experiment.lifecycle_stage == "active":
            break
    return experiment.experiment_id


def _valid_key(text: str) -> str:
    """Return the text as a key that MLflow takes: a short one, which could be a relative path."""
    forbidden = (
        r"[^\w\-. /]"  # other characters
        r"|^[/.]|(?<=/)[/.]"  # a part of the path that is empty or starts with a dot
        r"|/$"
    )
    key = re.sub(forbidden, "_", printable(text)) or "_"
    if len(key) <= _LONGEST_KEY:
        return key
    suffix = "_" + hashlib.sha256(key.encode()).hexdigest()[:_HASH_LENGTH]
    return key[: _LONGEST_KEY - len(suffix)] + suffix
