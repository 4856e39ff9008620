"""Ctrl-C, a scheduler's SIGTERM, a closed terminal's SIGHUP, and SIGKILL."""

import os
import signal
import sqlite3
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, nullcontext
from pathlib import Path
from typing import NamedTuple

import pytest

import adaptsurr as asr
from adaptsurr.observations.store import Store
from tests.helpers import eventually, integral, running, wave

# The first call is quick, and the others wait for a file.
SOLVER = 'mkdir "$1/first" 2>/dev/null || test -e "$1/go" || { echo $$ >> "$1/pids"; exec sleep 600; }; echo 1'


def solver_pids():
    return Path("pids").read_text().split() if Path("pids").exists() else []


class Counts(NamedTuple):
    samples: int
    failures: int


def stored(path):
    rows = Store(path, [None], None).evaluations()
    return Counts(samples=sum(row.y is not None for row in rows), failures=sum(row.failure is not None for row in rows))


def assert_ended_politely(process, errors):
    assert process.returncode == 130, errors
    assert "Traceback" not in errors, errors
    assert "To continue" in errors, errors


@pytest.mark.parametrize(
    ("number", "executor"),
    [(signal.SIGHUP, "serial"), (signal.SIGTERM, "processes"), (signal.SIGTERM, "dask"), (signal.SIGKILL, "processes")],
)
@pytest.mark.usefixtures("database_in_place")
def test_a_signal_ends_the_command_and_its_solvers_and_the_run_can_be_continued(cli, number, executor):
    Path("solver.sh").write_text(SOLVER)
    Path("slow.yaml").write_text(
        "problem: {_target_: adaptsurr.problems.zermelo.problem}\n"
        f"truth: {{_target_: adaptsurr.Command, command: [sh, solver.sh, '{Path.cwd()}', '{{x1}}']}}"
    )
    arguments = ["refine", "problem=slow", "batch=2", "out=run", "budget=2"]
    command = [sys.executable, "-m", "adaptsurr", *arguments, f"executor={executor}"]
    undo_nohup = lambda: signal.signal(signal.SIGHUP, signal.SIG_DFL)
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True, preexec_fn=undo_nohup) as process:
        assert eventually(lambda: solver_pids() and stored("run/samples.db").samples)
        process.send_signal(number)
        errors = process.communicate(timeout=60)[1]
    if number != signal.SIGKILL:
        assert_ended_politely(process, errors)
    assert eventually(lambda: not any(map(running, solver_pids())), 10)
    assert stored("run/samples.db") == Counts(samples=1, failures=0)
    Path("go").touch()
    assert cli(*arguments).status == 3
    assert stored("run/samples.db") == Counts(samples=3, failures=0)


@pytest.fixture
def heard():
    """The signals that have reached the user's own handler for SIGTERM, which must be in place afterwards."""
    signals = []
    handler = lambda number, _: signals.append(number)
    before = signal.signal(signal.SIGTERM, handler)
    yield signals
    assert signal.signal(signal.SIGTERM, before) is handler


@pytest.mark.parametrize("pool", [nullcontext, ThreadPoolExecutor])
def test_sigterm_interrupts_refine_and_then_reaches_the_users_handler(heard, pool):
    def terminate():
        eventually(lambda: solver_pids() and stored("s.db").samples)
        os.kill(os.getpid(), signal.SIGTERM)

    Path("solver.sh").write_text(SOLVER)
    truth = asr.Command(["sh", "solver.sh", os.getcwd(), "{z0}"], folder="calls")
    threading.Thread(target=terminate).start()
    with pool() as executor, pytest.raises(KeyboardInterrupt, match="SIGTERM"):
        asr.refine(integral(), truth, batch=3, executor=executor, store="s.db")
    assert heard == [signal.SIGTERM]
    assert stored("s.db") == Counts(samples=1, failures=0)
    assert not any(map(running, solver_pids()))


def test_a_signal_between_a_result_and_its_storing_loses_nothing(heard, monkeypatch):
    def record(store, results):
        if results:
            signal.raise_signal(signal.SIGTERM)
        original(store, results)

    original = Store.record
    monkeypatch.setattr(Store, "record", record)
    with pytest.raises(KeyboardInterrupt):
        asr.refine(integral(), lambda z: 1.0, store="s.db")
    assert stored("s.db") == Counts(samples=1, failures=0)


@pytest.fixture
def ctrl_c():
    """A job that a shell starts in the background ignores the signal, and so do its children."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


def test_ctrl_c_stores_the_queries_that_were_running(ctrl_c):
    together = threading.Barrier(3)

    def truth(z):
        if together.wait(60) == 0:
            time.sleep(0.2)
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        time.sleep(1)
        return wave(z)

    with ThreadPoolExecutor(3) as executor, pytest.warns(match="Waiting"), pytest.raises(KeyboardInterrupt) as stop:
        asr.refine(integral(), truth, batch=3, executor=executor)
    assert len(stop.value.samples) == 3


@pytest.mark.usefixtures("database_in_place")
def test_ctrl_c_in_a_terminal_lets_the_processes_finish(ctrl_c):
    Path("slow.sh").write_text('touch "$1/started-$2"; sleep 3; echo 1')
    Path("slow.yaml").write_text(
        "problem: {_target_: adaptsurr.problems.zermelo.problem}\n"
        f"truth: {{_target_: adaptsurr.Command, command: [sh, slow.sh, '{Path.cwd()}', '{{x1}}']}}"
    )
    command = [sys.executable, "-m", "adaptsurr", "refine", "problem=slow", "executor=processes", "batch=2", "out=run"]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True, start_new_session=True) as process:
        while len(list(Path().glob("started-*"))) < 2 and process.poll() is None:
            time.sleep(0.05)
        os.killpg(process.pid, signal.SIGINT)
        errors = process.communicate(timeout=120)[1]
    assert_ended_politely(process, errors)
    with closing(sqlite3.connect("run/samples.db")) as db:
        assert db.execute("SELECT count(y) FROM evaluations").fetchone()[0] >= 2
