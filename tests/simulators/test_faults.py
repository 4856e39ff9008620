"""Only a point's own fault is stored as a failure."""

import ctypes
import io
import multiprocessing
import os
import signal
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import dask
import numpy as np
import pytest
from distributed import Client, LocalCluster

import adaptsurr as asr
from adaptsurr.basics.text import join_command, split_command
from adaptsurr.simulators.executors import processes
from adaptsurr.simulators.faults import tries_allowed
from tests.helpers import WAVE_INTEGRAL, adaptsurr, holds, integral, wave
from tests.simulators.deadly import deadly_at_zero

PROBLEM = integral(input_names=["a"], output_names=["lift"])


def test_a_point_that_kills_its_worker_takes_no_other_with_it():
    with processes(2) as executor:
        result = asr.refine(PROBLEM, deadly_at_zero, rtol=1e-2, batch=2, executor=executor)
    assert holds(result, WAVE_INTEGRAL)
    assert [failure.z.item() for failure in result.failures] == [0]
    assert Path("deaths").read_text() == "xxxxx"  # three in a row, and two after other points


def test_the_tries_are_counted_across_restarts():
    def run():
        with ProcessPoolExecutor(3, multiprocessing.get_context("fork")) as executor:
            return asr.refine(PROBLEM, deadly_at_zero, rtol=1e-2, batch=3, executor=executor, store="s.db")

    errors = []
    for _ in range(7):  # a first death that takes the neighbours too is no try
        try:
            result = run()
            break
        except asr.SimulatorError as error:
            errors.append(str(error))
    assert len(errors) in (5, 6)
    assert all("a worker died" in error for error in errors)
    assert holds(result, WAVE_INTEGRAL)
    assert [failure.z.item() for failure in result.failures] == [0]


def test_more_tries_where_good_points_are_lost_too():
    assert [tries_allowed(lost, 30) for lost in (0, 1, 10, 300)] == [3, 3, 7, 10]


def test_a_point_that_was_given_up_returns_once_good_points_are_lost_too():
    calls = []

    def on_a_bad_day(z):
        calls.append(z[0])
        if len(calls) in (1, 2, 3, 4):
            raise ConnectionResetError("node down")
        return wave(z)

    result = asr.refine(PROBLEM, on_a_bad_day, rtol=1e-2)
    assert calls[0] == calls[1] == calls[2] == calls[5] != calls[3]
    assert holds(result, WAVE_INTEGRAL)
    assert result.failures == ()


def test_a_solver_that_is_killed_from_outside_is_run_again():
    mark = Path("killed").absolute()
    command = asr.Command(f"test -e {mark} || (touch {mark}; kill -9 $$); echo {{a}}", shell=True, folder="calls")
    result = asr.refine(PROBLEM, command, budget=2)
    assert (mark.exists(), len(result.samples), result.failures) == (True, 2, ())


@pytest.mark.parametrize(
    "truth",
    [
        asr.Command("sovler {a}", shell=True),
        asr.Command("sovler {a} | tail -1", shell=True),
        lambda z: subprocess.run(["sovler"], check=True),
        lambda z: subprocess.run("sovler", shell=True, check=True, capture_output=True),
        lambda z: __import__("sovler"),
    ],
)
def test_a_missing_program_fails_no_point(truth):
    with pytest.raises(asr.SimulatorError, match="sovler"):
        asr.refine(PROBLEM, truth, store="s.db")
    assert not asr.Refinement(PROBLEM, store="s.db").result.failures


def test_a_missing_result_is_the_points_fault():
    assert asr.refine(PROBLEM, lambda z: Path("forces.dat").read_text(), budget=1).failures


def test_on_dask_a_call_may_hold_the_gil_and_start_processes(tmp_path):
    def truth(z):
        with open(tmp_path / "calls", "a") as file:
            file.write("x")
        ctypes.PyDLL(None).sleep(12)  # Dask waits for at least ten heartbeats, which is 5 s
        child = multiprocessing.get_context("fork").Process(target=os.getpid)
        child.start()
        child.join()
        return 1.0

    with (
        dask.config.set({"distributed.scheduler.worker-ttl": "1s"}),
        LocalCluster(n_workers=1, threads_per_worker=1, dashboard_address=None) as cluster,
        Client(cluster) as client,
    ):
        result = asr.refine(PROBLEM, truth, budget=1, executor=client.get_executor(pure=False))
        assert cluster.scheduler.worker_ttl == 1
    assert (len(result.samples), (tmp_path / "calls").read_text()) == (1, "x")


@pytest.mark.usefixtures("database_in_place")
def test_processes_under_the_joblib_launcher():
    launcher = ("hydra/launcher=joblib", "hydra.launcher.n_jobs=2", "executor=processes")
    process = adaptsurr("refine", "-m", "problem=zermelo", "budget=1", "seed=0,1", "out=sweep", *launcher)
    assert process.returncode == 3, process.stderr
    assert [len(path.read_text().splitlines()) for path in Path("sweep").glob("*/samples.csv")] == [2, 2]


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252", "utf-16"])
def test_a_failures_reason_survives_any_encoding(encoding):
    Path("said").write_bytes(("x" * 999 + " Überlauf bei 20 °C").encode(encoding))
    command = asr.Command(f"cat {Path('said').absolute()} >&2; exit 1 # {{a}}", shell=True, folder="calls")
    assert asr.refine(PROBLEM, command, budget=1).failures[0].reason.endswith("x Überlauf bei 20 °C")


def test_a_reason_that_neither_the_store_nor_the_console_can_encode():
    def truth(z):
        raise ValueError("Δp < 0 in " + os.fsdecode(b"caf\xe9"))

    console = io.TextIOWrapper(io.BytesIO(), "cp1252")
    result = asr.refine(PROBLEM, truth, budget=1, store="s.db", callbacks=[asr.Progress(console)])
    assert result.failures[0].reason == r"ValueError: Δp < 0 in caf\udce9"
    assert rb"\u0394p < 0" in console.buffer.getvalue()


def test_windows_command_lines():
    words = [r"C:\Program Files\cfd\run.exe", r"cases\wing.inp", r"--out=D:\my runs\a", "it's", "{a}"]
    typed = r""""C:\Program Files\cfd\run.exe" cases\wing.inp --out="D:\my runs\a" it's {a}"""
    assert split_command(typed, windows=True) == words
    assert split_command(join_command(words, windows=True), windows=True) == words


def test_a_worker_does_not_outlive_sigterm():
    """From Python 3.12, a broken pool sends its other workers SIGTERM and waits for them."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as executor:
        asr.refine(PROBLEM, np.sum, budget=1, executor=executor)
        assert executor.submit(signal.getsignal, signal.SIGTERM).result() == signal.SIG_DFL
    with processes(1) as executor, pytest.raises(asr.SimulatorError, match="got signal 15"):
        executor.submit(lambda: signal.raise_signal(signal.SIGTERM) or sys.maxsize).result()
