"""The callback that logs a refinement to MLflow."""

from __future__ import annotations

import os
import tempfile
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from torch import Tensor

from adaptsurr.refinement.result import Callback, Result, Round
from adaptsurr.reporting.files import write_result
from adaptsurr.reporting.progress import furthest
from adaptsurr.reporting.tracking import TrackedRun


class MLflowLogger(Callback):
    """Logs `qoi`, `bound`, `tolerance` and `n_samples` with the round as step, then the run's files and model.

    With an ensemble or several QoIs, the metrics follow whichever is furthest from its tolerance.

    Args:
        params: Logged as the run's parameters.
        tracking_uri: By default MLFLOW_TRACKING_URI, else sqlite:///mlflow.db.
        out: A folder in which the files are kept too.
    """

    def __init__(
        self,
        experiment: str = "adaptsurr",
        *,
        run_name: str | None = None,
        params: Mapping[str, Any] | None = None,
        tracking_uri: str | None = None,
        out: str | os.PathLike[str] | None = None,
    ) -> None:
        self._arguments = experiment, run_name, dict(params or {}), tracking_uri
        self._out = out
        self._run: TrackedRun | None = None
        self.run_id: str | None = None

    def on_query(self, z: Tensor) -> None:
        self._started()  # so that a bad tracking URI shows before a query is spent

    def on_round(self, round_: Round) -> None:
        run, (qoi, bound, tolerance) = self._started(), furthest(round_)
        counts = {"n_samples": round_.n_samples, "n_queries": round_.n_queries}
        with _harmless():
            run.log_metrics({"qoi": qoi, "bound": bound, "tolerance": tolerance, **counts}, round_.index)

    def on_finish(self, result: Result) -> None:
        run, self._run = self._started(), None
        with tempfile.TemporaryDirectory() as scratch:
            folder = Path(self._out or scratch)
            folder.mkdir(parents=True, exist_ok=True)
            files = write_result(result, folder)
            with _harmless():
                run.log_files(files)
        with _harmless():
            run.end(status="FINISHED", outcome=result.status.value, message=result.message)

    def on_abort(self, error: BaseException) -> None:
        run, self._run = self._run, None
        if run is not None:
            with _harmless():
                run.end("KILLED" if isinstance(error, KeyboardInterrupt) else "FAILED", message=str(error))

    def _started(self) -> TrackedRun:
        if self._run is None:
            self._run = TrackedRun(*self._arguments)
            self.run_id = self._run.id
        return self._run


@contextmanager
def _harmless() -> Iterator[None]:
    """A tracking server that goes away must not end a run that costs hours."""
    try:
        yield
    except Exception as error:
        warnings.warn(f"Logging to MLflow failed: {error}", stacklevel=3)
