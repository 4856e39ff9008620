"""Count the evaluations that are lost or repeated when runs are hit by faults at random moments, and then continued.

    python -m experiments.faults [COUNT [SEED]]

The reference is the solver's own log of when each call starts and finishes, which is compared with the store.
The study reads /proc, so it needs Linux.
"""

import json
import multiprocessing
import os
import random
import signal
import socket
import sqlite3
import subprocess
import sys
import tempfile
import time
import warnings
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import chdir, closing, nullcontext, suppress
from itertools import cycle, islice, product
from pathlib import Path
from typing import NamedTuple

import torch

import adaptsurr as asr
from adaptsurr.simulators.executors import processes

SOLVER = """
import math, os, sys, time

def solve(a, b):
    def log(word):
        with open(os.environ["FAULT_LOG"], "a") as file:
            file.write(f"{word} {a!r} {b!r} {os.getpid()} {time.time()}\\n")
    log("start")
    time.sleep(0.3 + 0.2 * abs(a))
    log("finish")
    return 2 + math.sin(4 * a) * math.cos(5 * b)

if __name__ == "__main__":
    print(solve(*map(float, sys.argv[1:])), flush=True)
    os._exit(0)
"""
SERVER = """
import socket, sys, umbridge
from aiohttp import web
from solver import solve

class Hills(umbridge.Model):
    def get_input_sizes(self, config): return [2]
    def get_output_sizes(self, config): return [1]
    def supports_evaluate(self): return True
    def __call__(self, parameters, config): return [[solve(*parameters[0])]]

run_app = web.run_app
web.run_app = lambda app, **_: run_app(app, sock=socket.socket(fileno=int(sys.argv[1])), print=None)
umbridge.serve_models([Hills("hills")], max_workers=3)
"""
FAULTS = ("SIGTERM", "SIGKILL", "killed worker", "restarted server")
BATCHES = (1, 3)
COLUMNS = ("faults", "evaluations", "lost", "repeated", "stored as failed", "left running")

_FAULTS_IN_A_STORE = 5
_BUDGET = 100  # more than a run can spend between its faults
_UNREACHABLE_RTOL = 1e-7  # so that a run never ends before its budget
_LONGEST_CALL = 0.6  # s, with a margin
_LONGEST_DELAY = 2 * _LONGEST_CALL  # before a fault, so that it may fall in a call or between two
_POLL_INTERVAL = 0.01  # s
_STORE = "s.db"
_LOG = "log"
_PROCESSES = multiprocessing.get_context("forkserver")


class LogEntry(NamedTuple):
    """One line of the solver's own log."""

    event: str  # "start" or "finish"
    z: tuple[float, float]
    pid: int
    time: float


class Server:
    """A UM-Bridge server on loopback that comes back on the same port."""

    def __init__(self) -> None:
        self.port = 0  # until it is started
        self._process: subprocess.Popen | None = None

    def restart(self) -> None:
        self.stop()
        with socket.create_server(("127.0.0.1", self.port)) as listening:
            command = [sys.executable, "-c", SERVER, str(listening.fileno())]
            self._process = subprocess.Popen(command, pass_fds=[listening.fileno()])
            self.port = listening.getsockname()[1]

    def stop(self) -> None:
        if self._process:
            self._process.kill()
            self._process.wait()


def refine_in(folder: str, batch: int, port: int, budget: int, seed: int) -> None:
    """Continue the run in the folder's store. Its g is the server at `port`, or if that is 0, a command."""
    os.chdir(folder)
    os.environ["FAULT_LOG"] = f"{folder}/{_LOG}"
    problem = asr.Problem(
        lambda t, x, g: g,
        x0=[0],
        t_span=(0, 1),
        inputs=lambda t, x: torch.sin(torch.stack([17 * t, 23 * t])),  # they wander over the whole domain
        domain=[(-1, 1)] * 2,
        qoi=asr.QoI(lambda x: x[0]),
    )
    if port:
        truth = asr.UMBridge(f"http://127.0.0.1:{port}", "hills")
        make_pool = ThreadPoolExecutor
    else:
        truth = asr.Command([sys.executable, "-S", "solver.py", "{z0}", "{z1}"], folder=f"{folder}/calls")
        make_pool = processes
    pool = make_pool(batch) if batch > 1 else nullcontext()
    options = {"rtol": _UNREACHABLE_RTOL, "store": _STORE, "batch": batch, "budget": budget, "seed": seed}
    with suppress(KeyboardInterrupt), warnings.catch_warnings(action="ignore"), pool as executor:
        asr.refine(problem, truth, executor=executor, **options)


class Trial:
    """One store in the working directory, whose run is hit by faults of one kind and then goes on undisturbed."""

    def __init__(self, fault: str, batch: int, rng: random.Random) -> None:
        self.fault = fault
        self.batch = batch
        self.rng = rng
        self.seed = rng.randrange(1000)
        self.server = Server()
        self.process: multiprocessing.Process | None = None
        self.fault_times: list[float] = []
        self.tally: Counter = Counter()

    def run(self) -> Counter:
        """Return the count for each of the `COLUMNS`."""
        Path("solver.py").write_text(SOLVER)
        Path(_LOG).touch()
        os.environ["FAULT_LOG"] = str(Path(_LOG).resolve())
        try:
            if self.fault == "restarted server":
                self.server.restart()
            for _ in range(_FAULTS_IN_A_STORE):
                self._strike_at_random()
            self._stop()
            self._continue_undisturbed()
        finally:
            self.server.stop()
        return self.tally + _audit(self.fault_times)

    def _start(self, budget: int) -> None:
        arguments = (os.getcwd(), self.batch, self.server.port, budget, self.seed)
        self.process = _PROCESSES.Process(target=refine_in, args=arguments)
        self.process.start()

    def _wait_for_a_call(self, entries_seen: int) -> None:
        while len(_read_log()) == entries_seen and self.process.is_alive():
            time.sleep(_POLL_INTERVAL)

    def _strike_at_random(self) -> None:
        entries_seen = len(_read_log())
        if self.process is None or not self.process.is_alive():
            self._start(_BUDGET)
        self._wait_for_a_call(entries_seen)
        time.sleep(self.rng.uniform(0, _LONGEST_DELAY))
        if self.fault == "restarted server":
            self.fault_times.append(time.time())
            self.server.restart()
        elif self.fault == "killed worker":
            self._kill_a_worker()
        else:
            self._signal_the_run()
        self.tally["faults"] += 1

    def _signal_the_run(self) -> None:
        self.fault_times.append(time.time())
        os.kill(self.process.pid, signal.Signals[self.fault])
        self.process.join()
        if self.fault == "SIGTERM":
            self.tally["left running"] += len(_running_solvers())

    def _kill_a_worker(self) -> None:
        """Kill the worker of a running solver. A serial run has none, so there the solver itself is killed."""
        victims = self._victims()
        while not victims:
            time.sleep(_POLL_INTERVAL)
            victims = self._victims()
        self.fault_times.append(time.time())
        with suppress(OSError):  # it has just ended
            os.kill(victims[0], signal.SIGKILL)

    def _victims(self) -> list[int]:
        solvers = _running_solvers()
        return solvers if self.batch == 1 else workers_of(solvers)

    def _stop(self) -> None:
        self._wait_for_a_call(len(_read_log()))  # a server that is still starting would answer after the run's end
        self.process.terminate()
        self.fault_times.append(time.time())
        self.process.join()
        self.fault_times.append(time.time())  # a call that was on its way to the server starts after the signal
        time.sleep(_LONGEST_CALL)

    def _continue_undisturbed(self) -> None:
        self._start(budget=2 * self.batch)
        self.process.join()
        if self.process.exitcode:
            raise RuntimeError("The undisturbed run failed.")


def _audit(fault_times: list[float]) -> Counter:
    """Compare the solver's log with the store.

    A call had finished if its solver said so before the next fault. Then it must be stored, and never be made again.
    One that ran on after the fault was in flight, and may be lost.
    """
    with closing(sqlite3.connect(_STORE)) as db:
        rows = db.execute("SELECT z, y IS NOT NULL, failure FROM evaluations").fetchall()
    stored = {tuple(json.loads(z)) for z, has_value, _ in rows if has_value}
    failures = [failure for _, _, failure in rows if failure is not None]
    for reason in failures:
        print(f"a good point was stored as failed: {reason}")
    tally = Counter({"evaluations": len(stored), "stored as failed": len(failures)})

    entries = _read_log()
    for i, entry in enumerate(entries):
        if entry.event != "finish":
            continue
        started = max(_start_times(entries[:i], entry.z))
        next_fault = min((moment for moment in fault_times if moment > started), default=float("inf"))
        is_repeated = bool(_start_times(entries[i:], entry.z))
        if entry.time < next_fault and (is_repeated or entry.z not in stored):
            print(f"a result that finished {1000 * (next_fault - entry.time):.0f} ms before the fault was not stored")
            tally["repeated" if is_repeated else "lost"] += 1
    return tally


def _start_times(entries: list[LogEntry], z: tuple[float, float]) -> list[float]:
    return [entry.time for entry in entries if entry.z == z and entry.event == "start"]


def _read_log() -> list[LogEntry]:
    lines = (line.split() for line in Path(_LOG).read_text().splitlines())
    return [LogEntry(event, (float(z0), float(z1)), int(pid), float(at)) for event, z0, z1, pid, at in lines]


def _running_solvers() -> list[int]:
    """Return the process ids in the log that still belong to a solver."""

    def is_solver(pid: int) -> bool:
        with suppress(OSError):
            return b"solver.py" in Path(f"/proc/{pid}/cmdline").read_bytes()
        return False

    return [pid for pid in {entry.pid for entry in _read_log()} if is_solver(pid)]


def workers_of(solvers: list[int]) -> list[int]:
    """Return the solvers' parents that descend from this process.

    A solver that outlives its worker is adopted by a process such as init, which is not ours to kill.
    """
    workers = []
    for solver in solvers:
        with suppress(OSError):  # it has just ended
            parent = _parent(solver)
            if _descends_from_this_process(parent):
                workers.append(parent)
    return workers


def _descends_from_this_process(pid: int) -> bool:
    while pid:  # init's parent is 0
        pid = _parent(pid)
        if pid == os.getpid():
            return True
    return False


def _parent(pid: int) -> int:
    _, _, after_name = Path(f"/proc/{pid}/stat").read_text().rpartition(")")
    _state, parent, *_ = after_name.split()
    return int(parent)


def main(count: int = 200, seed: int = 0) -> None:
    _PROCESSES.set_forkserver_preload(["adaptsurr.runs.refine", "adaptsurr.surrogates.kernels"])
    rng = random.Random(seed)
    tallies = {case: Counter() for case in product(FAULTS, BATCHES)}
    for fault, batch in islice(cycle(tallies), count // _FAULTS_IN_A_STORE):
        with tempfile.TemporaryDirectory() as folder, chdir(folder):
            tallies[fault, batch] += Trial(fault, batch, rng).run()
    print("fault", "batch", *COLUMNS, sep=" | ")
    for case, tally in tallies.items():
        print(*case, *(tally[column] for column in COLUMNS), sep=" | ")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
