"""Tracking never costs a run."""

import os
import shutil
import socket
import warnings
from pathlib import Path

import pytest
from mlflow import MlflowClient

import adaptsurr as asr
from adaptsurr.reporting.tracking import TrackedRun, senders
from tests.helpers import WAVE_INTEGRAL, holds, integral, wave


@pytest.mark.parametrize("listening", [False, True], ids=["refusing", "silent"])
def test_a_lost_server_gives_one_warning(listening, monkeypatch):
    monkeypatch.setattr(senders, "DEFAULT_TIMEOUT", 1.0)  # s. No answer ever comes, so a longer wait shows no more
    with socket.socket() as server, warnings.catch_warnings(record=True, action="always") as caught:
        server.bind(("127.0.0.1", 0))
        if listening:
            server.listen()
        logger = asr.MLflowLogger(tracking_uri=f"http://127.0.0.1:{server.getsockname()[1]}", out="run")
        result = asr.refine(integral(), wave, rtol=1e-2, callbacks=[logger])
    assert holds(result, WAVE_INTEGRAL)
    assert len([warning for warning in caught if "MLflow" in str(warning.message)]) == 1
    assert Path("run/report.html").exists()


def test_a_uri_that_makes_no_sense_costs_no_query():
    with pytest.raises(asr.InputError, match="Cannot start an MLflow run"):
        asr.refine(integral(), pytest.fail, callbacks=[asr.MLflowLogger(tracking_uri="htp://localhost")])


def log_a_run(params=None):
    """Log a run with one file to the current folder's database, and return its id."""
    Path("file.txt").write_text("kept")
    run = TrackedRun("trial", "name", params or {})
    run.log_files([Path("file.txt")])
    run.end()
    return run.id


def test_runs_survive_an_odd_folder_long_keys_a_move_and_a_deleted_experiment(tmp_path):
    first = tmp_path / "what? 100%41"
    second = tmp_path / "moved"
    first.mkdir()
    os.chdir(first)
    before = log_a_run({"k" * 300 + "a": 1, "k" * 300 + "b": 2, "../up": 3})
    assert sorted(path.name for path in tmp_path.iterdir()) == [first.name]

    shutil.move(first, second)
    os.chdir(second)
    after = log_a_run()
    client = MlflowClient(f"sqlite:///{second}/mlflow.db")
    assert sorted(client.get_run(before).data.params.values()) == ["1", "2", "3"]
    for run_id in (before, after):
        assert [file.path for file in client.list_artifacts(run_id)] == ["file.txt"]
    assert not first.exists()

    client.delete_experiment(client.get_run(after).info.experiment_id)
    with pytest.warns(match="was deleted"):
        assert client.get_run(log_a_run()).info.status == "FINISHED"
