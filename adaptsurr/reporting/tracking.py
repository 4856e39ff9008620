"""One MLflow run, through a client of its own so that MLflow's global state is left alone."""

from __future__ import annotations

import math
import os
import re
import time
from collections.abc import Mapping
from contextlib import nullcontext
from pathlib import Path
from typing import Any

from filelock import FileLock

from adaptsurr.errors import InputError

_SQLITE = "sqlite:///"


class TrackedRun:
    """The tracking URI defaults to MLFLOW_TRACKING_URI, else to where a plain `mlflow ui` looks."""

    def __init__(
        self, experiment: str, name: str | None, params: Mapping[str, Any], tracking_uri: str | None = None
    ) -> None:
        from mlflow import MlflowClient
        from mlflow.entities import Param

        uri = tracking_uri or os.environ.get("MLFLOW_TRACKING_URI") or f"{_SQLITE}mlflow.db"
        database = Path(uri.removeprefix(_SQLITE)).absolute() if uri.startswith(_SQLITE) else None
        try:
            # Two processes that create one database, or one experiment in it, race.
            with FileLock(f"{database}.lock") if database else nullcontext():
                self.client = MlflowClient(f"{_SQLITE}{database}" if database else uri)
                found = self.client.get_experiment_by_name(experiment)
                artifacts = (database.parent / "mlruns").as_uri() if database else None
                self.experiment_id = (
                    found.experiment_id if found else self.client.create_experiment(experiment, artifacts)
                )
            self.id: str = self.client.create_run(self.experiment_id, run_name=name).info.run_id
        except Exception as error:
            raise InputError(f"Cannot start an MLflow run in the experiment {experiment!r}: {error}") from error
        entries = {re.sub(r"[^\w\-. /]", "_", key): str(value)[:6000] for key, value in params.items()}
        self.client.log_batch(self.id, params=[Param(key, value) for key, value in entries.items()])

    def log_metrics(self, metrics: Mapping[str, float], step: int = 0) -> None:
        """Values that are not finite are left out, since MLflow would plot infinity as 1.8e308."""
        from mlflow.entities import Metric

        now = int(1000 * time.time())
        rows = [Metric(key, value, now, step) for key, value in metrics.items() if math.isfinite(value)]
        self.client.log_batch(self.id, metrics=rows)

    def log_files(self, paths: list[Path]) -> None:
        for path in paths:
            self.client.log_artifact(self.id, str(path))

    def log_model(self, folder: Path) -> None:
        """It then loads from runs:/RUN_ID/model."""
        self.client.log_artifacts(self.id, str(folder), "model")

    def end(self, status: str = "FINISHED", **tags: str) -> None:
        for key, value in tags.items():
            self.client.set_tag(self.id, key, value[:5000])
        self.client.set_terminated(self.id, status)
