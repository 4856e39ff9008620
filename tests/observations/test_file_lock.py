"""The lock on a store belongs to the process that took it."""

import multiprocessing
import os
import signal
import time

import filelock
import pytest

from adaptsurr.observations.store import Store

FORK = multiprocessing.get_context("fork")


def is_locked():
    try:
        with filelock.FileLock("s.db.lock", timeout=0):
            return False
    except filelock.Timeout:
        return True


def die_and_leave_a_worker(pipe):
    with Store("s.db", ["a"], None).turn():
        if os.fork() == 0:
            pipe.send(os.getpid())
            time.sleep(60)
        os._exit(0)


def test_a_worker_that_outlives_its_run_holds_no_lock():
    ours, theirs = FORK.Pipe()
    run = FORK.Process(target=die_and_leave_a_worker, args=(theirs,))
    run.start()
    assert ours.poll(30)
    worker = ours.recv()
    try:
        run.join()
        assert not is_locked()
    finally:
        os.kill(worker, signal.SIGKILL)


def test_a_worker_that_unwinds_does_not_release_the_runs_lock():
    turn = Store("s.db", ["a"], None).turn()
    with turn:
        worker = FORK.Process(target=turn.__exit__, args=(None, None, None))
        worker.start()
        worker.join()
        assert worker.exitcode == 0
        assert is_locked()
    assert not is_locked()


def test_an_error_releases_the_lock():
    with pytest.raises(KeyboardInterrupt), Store("s.db", ["a"], None).turn():
        raise KeyboardInterrupt
    assert not is_locked()
