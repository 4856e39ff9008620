"""The store survives kills, is shared between processes, and lets a run go on where it stopped."""

import json
import multiprocessing
import os
import random
import shutil
import signal
import sqlite3
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
import torch

import adaptsurr as asr
from tests.helpers import ROOT, WAVE_INTEGRAL, Counted, holds, integral, wave

PROBLEM = integral(input_names=["a"], output_names=["lift"])
# Children fork from one clean process that has the slow imports.
PROCESSES = multiprocessing.get_context("forkserver")
PROCESSES.set_forkserver_preload(["adaptsurr.runs.refine", "adaptsurr.surrogates.kernels", __name__])


def stored(path="s.db"):
    """Return the finished evaluations, read without adaptsurr."""
    with closing(sqlite3.connect(path)) as db:
        assert db.execute("PRAGMA integrity_check").fetchone() == ("ok",)
        rows = db.execute("SELECT z, y FROM evaluations WHERE y IS NOT NULL")
        return [(tuple(json.loads(z)), json.loads(y)[0]) for z, y in rows]


def calls():
    return [tuple(json.loads(line)) for line in Path("calls").read_text().splitlines()]


def hills(z):
    return 2 + np.sin(4 * z[0]) * np.cos(5 * z[1])


def logged_hills(z):
    with open("calls", "a") as file:
        file.write(f"{z.tolist()}\n")
    time.sleep(0.05 * abs(z[0]))
    return hills(z)


def run(folder, batch, budget):
    """The inputs wander over the whole domain, so this needs many queries."""
    os.chdir(folder)
    problem = integral(inputs=lambda t, x: torch.sin(torch.stack([17 * t, 23 * t])), domain=[(-1, 1)] * 2)
    with ThreadPoolExecutor(batch) as executor:
        asr.refine(problem, logged_hills, rtol=1e-4, store="s.db", batch=batch, executor=executor, budget=budget)


def run_in_new_process(batch, budget):
    """Return the process, not yet started."""
    return PROCESSES.Process(target=run, args=(os.getcwd(), batch, budget))


def test_kill_9_at_twenty_moments_loses_and_repeats_nothing():
    chance = random.Random(0)
    kept = []
    Path("calls").touch()
    for _ in range(20):
        n_earlier_calls = len(calls())
        process = run_in_new_process(batch=chance.choice([1, 3]), budget=100)
        process.start()
        while len(calls()) == n_earlier_calls and process.is_alive():
            time.sleep(0.002)
        time.sleep(chance.choice([0.05, 0.2]) * chance.random())
        process.kill()
        process.join()
        assert process.exitcode == -signal.SIGKILL
        now = stored()
        assert set(kept) <= set(now)
        new_calls = set(calls()[n_earlier_calls:])
        assert not {z for z, _ in kept} & new_calls
        assert len(new_calls - {z for z, _ in now}) <= 3  # only those in flight are left to do
        kept = now
    assert len(kept) >= 10
    assert max(Counter(z for z, _ in kept).values()) == 1
    assert all(y == hills(z) for z, y in kept)


def test_two_processes_share_a_store():
    processes = [run_in_new_process(batch=2, budget=6) for _ in range(2)]
    for process in processes:
        process.start()
    for process in processes:
        process.join()
    assert [process.exitcode for process in processes] == [0, 0]
    assert sorted(calls()) == sorted({z for z, _ in stored()})
    assert len(calls()) == 12


def test_a_run_killed_at_its_fifth_query_goes_on_as_it_would_have():
    def killed(z):
        if len(truth.calls) == 4:
            raise KeyboardInterrupt
        return truth(z)

    truth = Counted(wave)
    with pytest.raises(KeyboardInterrupt):
        asr.refine(PROBLEM, killed, store="s.db")
    result = asr.refine(PROBLEM, truth, store="s.db")
    assert torch.equal(result.samples.z, asr.refine(PROBLEM, wave).samples.z)

    again = asr.refine(PROBLEM, pytest.fail, store="s.db")
    assert again.status == "converged"
    assert again.n_queries == 0
    assert again.bound == pytest.approx(result.bound, rel=0.1)

    tighter = asr.refine(PROBLEM, truth, store="s.db", rtol=1e-5)
    assert holds(tighter, WAVE_INTEGRAL)
    assert tighter.bound < 1e-5 * tighter.qoi
    assert len(truth.calls) == len(set(truth.calls)) == len(tighter.samples)


def test_failures_are_queried_again_only_on_request():
    assert asr.refine(PROBLEM, lambda z: wave(z) if z[0] < 0.5 else np.nan, store="s.db").status == "blocked"
    assert asr.refine(PROBLEM, pytest.fail, store="s.db").status == "blocked"
    mended = asr.refine(PROBLEM, wave, store="s.db", retry=True)
    assert holds(mended, WAVE_INTEGRAL)
    assert not mended.failures


def test_another_surrogate_and_qoi_reuse_the_samples_of_a_store():
    first = asr.refine(PROBLEM, wave, store="s.db")
    squared = integral(qoi=asr.QoI(terminal=lambda x: x[0] ** 2))
    second = asr.refine(squared, wave, asr.Polynomial(), store="s.db")
    assert holds(second, WAVE_INTEGRAL**2)
    assert second.n_queries < first.n_queries


def test_format_1_opens_whole():
    shutil.copy(ROOT / "tests/fixtures/store_1.db", "s.db")
    before = asr.refine(PROBLEM, pytest.fail, store="s.db", budget=0)
    assert len(before.samples) == 6
    assert len(before.failures) == 1
    assert len(before.checks) == 3
    assert before.samples.y[:, 0].tolist() == pytest.approx([wave(z) for z in before.samples.z.numpy()])
    assert holds(asr.refine(PROBLEM, wave, store="s.db", rtol=1e-2), WAVE_INTEGRAL)


@pytest.mark.parametrize(
    ("changes", "statement", "message"),
    [
        ({"input_names": ["b"]}, "", r"the inputs \['a'\]"),
        ({"output_names": ["lift", "drag"]}, "", r"the outputs \['lift'\]"),
        ({}, "PRAGMA user_version = 4", "format 4"),
        ({}, "PRAGMA application_id = 0", "not an adaptsurr store"),
    ],
)
def test_a_store_that_does_not_fit_is_refused_and_left_untouched(changes, statement, message):
    shutil.copy(ROOT / "tests/fixtures/store_1.db", "s.db")
    with closing(sqlite3.connect("s.db")) as db:
        db.execute(statement)
    content = Path("s.db").read_bytes()
    with pytest.raises(asr.InputError, match=message):
        asr.refine(integral(**changes), pytest.fail, store="s.db")
    assert Path("s.db").read_bytes() == content
