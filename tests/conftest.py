"""Fixtures for every test: a scratch folder, a quick MLflow database, and the command line in this process."""

import os

# These are read when torch and MLflow are imported, so they come first.
os.environ["OMP_NUM_THREADS"] = "1"
os.environ["MLFLOW_DISABLE_TELEMETRY"] = "true"
os.environ.pop("MLFLOW_TRACKING_URI", None)

import gc
import shutil
import sys
from functools import cache
from types import SimpleNamespace

import pytest

from adaptsurr.cli.main import GC_THRESHOLD, main
from adaptsurr.reporting.tracking import local_database

gc.set_threshold(GC_THRESHOLD)  # as the command does


def pytest_collection_finish():
    """The libraries are loaded by now, and no later collection of garbage need go through their objects."""
    gc.freeze()


@pytest.fixture(autouse=True)
def _in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="session")
def empty_database(tmp_path_factory):
    """Return a function for the path of an MLflow database with no run, which is made when it is first wanted."""

    @cache
    def path_of_database():
        from mlflow import MlflowClient

        path = tmp_path_factory.mktemp("mlflow") / "empty.db"
        MlflowClient(f"sqlite:///{path}")
        return path

    return path_of_database


@pytest.fixture(autouse=True)
def _databases_start_as_copies(request, monkeypatch, empty_database):
    """MLflow takes over a second to make its tables. The tests of where and how they are made still wait for that."""
    if request.path.name in ("test_paths.py", "test_tracking.py"):
        return
    absolute_uri = local_database.absolute_uri

    def copy_then_name(database, given):
        if database.parent.is_dir() and not database.exists():
            shutil.copy(empty_database(), database)
        return absolute_uri(database, given)

    monkeypatch.setattr(local_database, "absolute_uri", copy_then_name)


@pytest.fixture
def database_in_place(empty_database, tmp_path):
    """The same saving for a command that runs in a new process."""
    shutil.copy(empty_database(), tmp_path / "mlflow.db")


@pytest.fixture
def cli(capsys, monkeypatch):
    """Run the command line in this process, which saves importing torch and MLflow each time."""
    monkeypatch.setattr(sys, "path", list(sys.path))

    def run(*arguments):
        capsys.readouterr()
        status = main(list(arguments))
        out, err = capsys.readouterr()
        return SimpleNamespace(status=status, out=out, err=err)

    yield run

    sys.modules.pop("mine", None)  # the next test writes it anew
