import os
import signal
import sqlite3
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path
from threading import Barrier, main_thread

import numpy as np
import pytest
from distributed import Client, LocalCluster

import adaptsurr as asr
from tests.helpers import WAVE_INTEGRAL, adaptsurr, holds, integral, wave


def test_a_batch_runs_at_once():
    together = Barrier(4)
    with ThreadPoolExecutor(4) as executor:
        truth = lambda z: together.wait(60) * 0 + wave(z)
        assert len(asr.refine(integral(), truth, batch=4, budget=8, rtol=1e-6, executor=executor).samples) == 8


def test_a_dask_worker_killed_in_mid_query(tmp_path):
    mark = tmp_path / "killed"

    def truth(z):
        if z[0] > 0.5 and not mark.exists():
            mark.touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return 2 + np.sin(5 * z[0])

    with LocalCluster(n_workers=2, threads_per_worker=1, dashboard_address=None) as cluster, Client(cluster) as client:
        result = asr.refine(integral(), truth, batch=2, executor=client.get_executor(pure=False))
    assert mark.exists()
    assert holds(result, WAVE_INTEGRAL)
    assert not result.failures


@pytest.mark.usefixtures("database_in_place")
def test_dask_from_the_command_line_with_a_users_module(cli):
    assert cli("new", "mine").status == 0
    process = adaptsurr("refine", "problem=mine", "executor=dask", "batch=2", "rtol=1e-2", "out=run")
    assert (process.returncode, process.stderr) == (0, "")
    assert Path("run/report.html").exists()


@pytest.fixture
def ctrl_c():
    """A job that a shell starts in the background ignores the signal, and so do its children."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


def test_ctrl_c_stores_the_queries_that_were_running(ctrl_c):
    together = Barrier(3)

    def truth(z):
        if together.wait(60) == 0:
            time.sleep(0.2)
            signal.pthread_kill(main_thread().ident, signal.SIGINT)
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
    assert (process.returncode, "Traceback" in errors, "To continue" in errors) == (130, False, True)
    with closing(sqlite3.connect("run/samples.db")) as db:
        assert db.execute("SELECT count(y) FROM evaluations").fetchone()[0] >= 2
