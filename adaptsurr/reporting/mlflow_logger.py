"""The callback that logs a refinement to MLflow."""

from __future__ import annotations

import io
import os
import re
import tempfile
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, redirect_stderr
from pathlib import Path
from typing import Any

from torch import Tensor

from adaptsurr.errors import InputError
from adaptsurr.interop.model_files import save_model
from adaptsurr.refinement.summary import Round, TermResult
from adaptsurr.reporting.digest import furthest
from adaptsurr.reporting.files import write_result
from adaptsurr.reporting.report import write_report
from adaptsurr.reporting.tracking import TrackedRun
from adaptsurr.runs.callbacks import Callback
from adaptsurr.systems.result import Result


class MLflowLogger(Callback):
    """Logs `qoi`, `bound`, `tolerance` and `n_samples` with the round as step, then the run's files and model.

    With an ensemble or several QoIs, the metrics follow whichever is furthest from its tolerance.

    Args:
        params: Logged as the run's parameters.
        tracking_uri: By default MLFLOW_TRACKING_URI, else sqlite:///mlflow.db.
        out: A folder in which the files are kept too.
        command: Shown in the report as the way to continue the run.
    """

    def __init__(
        self,
        experiment: str = "adaptsurr",
        *,
        run_name: str | None = None,
        params: Mapping[str, Any] | None = None,
        tracking_uri: str | None = None,
        out: str | os.PathLike[str] | None = None,
        command: str | None = None,
    ) -> None:
        self._arguments = experiment, run_name, dict(params or {}), tracking_uri
        self._out, self._title, self._command = out, run_name or experiment, command
        self._run: TrackedRun | None = None
        self._latest: TrackedRun | None = None

    @property
    def run_id(self) -> str | None:
        return self._latest.id if self._latest else None

    def on_query(self, z: Tensor) -> None:
        self._started()  # so that a bad tracking URI shows before a query is spent

    def on_round(self, round_: Round) -> None:
        run, (qoi, bound, tolerance) = self._started(), furthest(round_)
        counts = {"n_samples": round_.n_samples, "n_queries": round_.n_queries}
        gap = {} if round_.gap is None else {"gap": round_.gap}
        run.log_metrics(
            {"qoi": qoi, "bound": bound, "tolerance": tolerance, **counts, **gap, **_named(round_)}, round_.index
        )

    def on_finish(self, result: Result) -> None:
        with tempfile.TemporaryDirectory() as scratch:
            folder = Path(self._out or scratch)
            folder.mkdir(parents=True, exist_ok=True)
            files = write_result(result, folder)
            with _harmless("Writing the report"):
                write_report(result, folder / "report.html", self._title, self._command)
                files.append(folder / "report.html")
            run, self._run = self._started(), None
            run.log_files(files)
            for part in (part for part in result.term_results if part.model is not None and run.keeping_up):
                with _harmless("Logging the model to MLflow"):
                    # MLflow prints a progress bar, and advice that does not apply.
                    with warnings.catch_warnings(action="ignore"), redirect_stderr(io.StringIO()):
                        model = _save_pyfunc(part, Path(scratch))
                    run.log_model(model)
        run.end(status="FINISHED", outcome=result.status.value, message=result.message)

    def on_abort(self, error: BaseException) -> None:
        run, self._run = self._run, None
        if run is not None:
            run.end("KILLED" if isinstance(error, KeyboardInterrupt) else "FAILED", message=str(error))

    def _started(self) -> TrackedRun:
        if self._run is None:
            self._run = self._latest = TrackedRun(*self._arguments)
        return self._run


def _named(round_: Round) -> dict[str, float]:
    """qoi/NAME and bound/NAME. Of an ensemble, the mean and the largest."""
    if not isinstance(round_.qoi, Tensor) or round_.labels in ((), ("trajectory",)):
        return {}
    values, bounds = (part.reshape(-1, len(round_.labels)) for part in (round_.qoi, round_.bound))
    keys = [re.sub(r"[^\w\- .]", "_", label).strip(". ")[:200] or "_" for label in round_.labels[:100]]
    columns = {"qoi": values.mean(0).tolist(), "bound": bounds.amax(0).tolist()}
    return {f"{kind}/{key}": value for kind, row in columns.items() for key, value in zip(keys, row, strict=False)}


def _save_pyfunc(part: TermResult, scratch: Path) -> Path:
    """Our own three kinds go without pickle. Any other model holds a user's code, so MLflow pickles it."""
    import mlflow.pyfunc

    from adaptsurr.reporting import pyfunc

    assert part.model is not None
    term, folder = part.term, scratch / (f"model-{part.term.name}" if part.term.name else "model")
    config = {"inputs": list(term.input_labels), "outputs": list(term.output_labels(part.samples.y.shape[1]))}
    try:
        save_model(part.model, scratch / "model.npz")
        source = {"python_model": pyfunc.__file__, "artifacts": {"model": str(scratch / "model.npz")}}
    except InputError:
        source = {"python_model": pyfunc.SurrogateModel(part.model)}
    # The project is not on a package index, so naming it as a requirement could install a stranger's package.
    mlflow.pyfunc.save_model(str(folder), model_config=config, pip_requirements=[], **source)
    return folder


@contextmanager
def _harmless(task: str) -> Iterator[None]:
    """A fault in what describes a run must not end a run that costs hours."""
    try:
        yield
    except Exception as error:
        warnings.warn(f"{task} failed: {error}", stacklevel=3)
