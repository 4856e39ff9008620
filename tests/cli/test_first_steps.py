"""What a new user runs first: new, --help and --version."""

import json
import subprocess
import sys
from pathlib import Path

import pytest

from adaptsurr.cli.help import VERBS


def test_the_starter_converges_and_is_never_overwritten(cli):
    assert cli("new", "cannon").status == 0
    assert cli("refine", "problem=cannon", "out=run").status == 0
    assert json.loads(Path("run/result.json").read_text())["status"] == "converged"
    Path("cannon.py").unlink()
    assert "exists already" in cli("new", "cannon").err
    assert not Path("cannon.py").exists()


@pytest.mark.parametrize(("name", "message"), [("glide", "bundled"), ("json", "would hide"), ("../x", "cannot name")])
def test_a_name_that_would_not_work_is_refused(cli, name, message):
    assert message in cli("new", name).err
    assert not list(Path().iterdir())


def test_a_users_file_is_not_shadowed_by_ours(cli):
    Path("glide.yaml").write_text("rtol: 1")
    assert "Rename your file" in cli("refine", "problem=glide").err


def test_help_and_version_import_nothing_slow():
    script = f"""
import sys
from adaptsurr.cli.main import main
for arguments in [["--help"], ["--version"], *([verb, "--help"] for verb in {list(VERBS)})]:
    assert main(arguments) == 0
assert not {{"torch", "mlflow", "hydra"}} & set(sys.modules)
"""
    output = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout
    assert output.count("examples:") == len(VERBS)
