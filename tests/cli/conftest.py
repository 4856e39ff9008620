import sys
from types import SimpleNamespace

import pytest

from adaptsurr.cli.main import main


@pytest.fixture
def cli(capsys, monkeypatch):
    """Run the command line in this process, which saves importing torch and MLflow each time."""
    monkeypatch.setattr(sys, "path", list(sys.path))

    def run(*arguments):
        capsys.readouterr()
        status = main(list(arguments))
        out, err = capsys.readouterr()
        return SimpleNamespace(status=status, out=out, err=err)

    return run
