"""A scheduler's SIGTERM, a closed terminal's SIGHUP, and SIGKILL."""

import os
import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from pathlib import Path

import pytest

import adaptsurr as asr
from adaptsurr.observations.store import Store
from tests.helpers import eventually, integral, running

# The first call is quick, and the others wait for a file.
SOLVER = 'mkdir "$1/first" 2>/dev/null || test -e "$1/go" || { echo $$ >> "$1/pids"; exec sleep 600; }; echo 1'


def solvers():
    return Path("pids").read_text().split() if Path("pids").exists() else []


def stored(path):
    evaluations = Store(path, [None], None).evaluations()
    return sum(e.y is not None for e in evaluations), sum(e.failure is not None for e in evaluations)


@pytest.mark.parametrize(
    ("number", "executor"),
    [(signal.SIGHUP, "serial"), (signal.SIGTERM, "processes"), (signal.SIGTERM, "dask"), (signal.SIGKILL, "processes")],
)
@pytest.mark.usefixtures("database_in_place")
def test_the_command_line(cli, number, executor):
    Path("solver.sh").write_text(SOLVER)
    Path("slow.yaml").write_text(
        "problem: {_target_: adaptsurr.problems.zermelo.problem}\n"
        f"truth: {{_target_: adaptsurr.Command, command: [sh, solver.sh, '{Path.cwd()}', '{{x1}}']}}"
    )
    arguments = ["refine", "problem=slow", "batch=2", "out=run", "budget=2"]
    command = [sys.executable, "-m", "adaptsurr", *arguments, f"executor={executor}"]
    default = lambda: signal.signal(signal.SIGHUP, signal.SIG_DFL)
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True, preexec_fn=default) as process:
        assert eventually(lambda: solvers() and stored("run/samples.db")[0])
        process.send_signal(number)
        errors = process.communicate(timeout=60)[1]
    if number != signal.SIGKILL:
        assert (process.returncode, "Traceback" in errors, "To continue" in errors) == (130, False, True), errors
    assert eventually(lambda: not any(map(running, solvers())), 10)
    assert stored("run/samples.db") == (1, 0)
    Path("go").touch()
    assert cli(*arguments).status == 3
    assert stored("run/samples.db") == (3, 0)


@pytest.fixture
def heard():
    signals = []
    handler = lambda number, _: signals.append(number)
    before = signal.signal(signal.SIGTERM, handler)
    yield signals
    assert signal.signal(signal.SIGTERM, before) is handler


@pytest.mark.parametrize("pool", [nullcontext, ThreadPoolExecutor])
def test_from_python_with_the_users_own_handler(heard, pool):
    def terminate():
        eventually(lambda: solvers() and stored("s.db")[0])
        os.kill(os.getpid(), signal.SIGTERM)

    Path("solver.sh").write_text(SOLVER)
    truth = asr.Command(["sh", "solver.sh", os.getcwd(), "{z0}"], folder="calls")
    threading.Thread(target=terminate).start()
    with pool() as executor, pytest.raises(KeyboardInterrupt, match="SIGTERM"):
        asr.refine(integral(), truth, batch=3, executor=executor, store="s.db")
    assert (heard, stored("s.db")) == ([signal.SIGTERM], (1, 0))
    assert not any(map(running, solvers()))


def test_a_signal_between_a_result_and_its_storing(heard, monkeypatch):
    def record(store, results):
        if results:
            signal.raise_signal(signal.SIGTERM)
        original(store, results)

    original = Store.record
    monkeypatch.setattr(Store, "record", record)
    with pytest.raises(KeyboardInterrupt):
        asr.refine(integral(), lambda z: 1.0, store="s.db")
    assert stored("s.db") == (1, 0)
