"""Runs that are hit by faults at random moments, and then continued.

    python -m experiments.faults [COUNT [SEED]]

The solver keeps its own log of when each call starts and finishes, which is compared with the store after every fault.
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
from itertools import cycle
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
CASES = [(fault, batch) for fault in ("SIGTERM", "SIGKILL", "killed worker", "restarted server") for batch in (1, 3)]
_FAULTS_IN_A_STORE = 5
_PROCESSES = multiprocessing.get_context("forkserver")


class Entry(NamedTuple):
    word: str
    z: tuple[float, float]
    pid: int
    time: float


class Server:
    """A UM-Bridge server on loopback that comes back on the same port."""

    def __init__(self) -> None:
        self.port, self._process = 0, None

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


def run(folder: str, batch: int, port: int, budget: int, seed: int) -> None:
    """The inputs wander over the whole domain, so the run never ends before its budget."""
    os.chdir(folder)
    os.environ["FAULT_LOG"] = f"{folder}/log"
    problem = asr.Problem(
        lambda t, x, g: g, [0], (0, 1), lambda t, x: torch.sin(torch.stack([17 * t, 23 * t])), [(-1, 1)] * 2,
        asr.QoI(lambda x: x[0]),
    )  # fmt: skip
    command = asr.Command([sys.executable, "-S", "solver.py", "{z0}", "{z1}"], folder=f"{folder}/calls")
    truth = asr.UMBridge(f"http://127.0.0.1:{port}", "hills") if port else command
    pool = nullcontext() if batch == 1 else ThreadPoolExecutor(batch) if port else processes(batch)
    with suppress(KeyboardInterrupt), warnings.catch_warnings(action="ignore"), pool as executor:
        asr.refine(problem, truth, rtol=1e-7, store="s.db", batch=batch, executor=executor, budget=budget, seed=seed)


def study(fault: str, batch: int, count: int, moments: random.Random) -> Counter:
    """`count` faults on one store, which then goes on undisturbed."""
    tally, server = Counter(faults=count), Server()
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        Path("solver.py").write_text(SOLVER)
        Path("log").touch()
        os.environ["FAULT_LOG"] = f"{folder}/log"
        process, seed, times = None, moments.randrange(1000), []
        try:
            if fault == "restarted server":
                server.restart()
            for _ in range(count):
                seen = len(_log())
                if process is None or not process.is_alive():
                    process = _PROCESSES.Process(target=run, args=(folder, batch, server.port, 100, seed))
                    process.start()
                _wait_for_a_call(process, seen)
                time.sleep(moments.uniform(0, 1.2))
                times.append(_strike(fault, batch, process, server))
                if fault == "SIGTERM":
                    tally["left running"] += len(_running())
            _wait_for_a_call(process, len(_log()))  # a server that is still starting would answer after the run's end
            process.terminate()
            times.append(time.time())
            process.join()
            times.append(time.time())  # a call that was on its way to the server starts after the signal
            time.sleep(0.6)
            process = _PROCESSES.Process(target=run, args=(folder, batch, server.port, 2 * batch, seed))
            process.start()
            process.join()
            if process.exitcode:
                raise RuntimeError("The undisturbed run failed.")
        finally:
            server.stop()
        return tally + _audit(times)


def _wait_for_a_call(process: multiprocessing.Process, seen: int) -> None:
    while len(_log()) == seen and process.is_alive():
        time.sleep(0.01)


def _strike(fault: str, batch: int, process: multiprocessing.Process, server: Server) -> float:
    """Returns the time of the fault."""
    while fault == "killed worker" and not (solvers := _running()):
        time.sleep(0.01)
    moment = time.time()
    if fault == "restarted server":
        server.restart()
    elif fault == "killed worker":  # a serial run has none, so its solver is killed
        with suppress(OSError):
            os.kill(solvers[0] if batch == 1 else _parent(solvers[0]), signal.SIGKILL)
    else:
        os.kill(process.pid, getattr(signal, fault))
        process.join()
    return moment


def _audit(faults: list[float]) -> Counter:
    """A call had finished if its solver said so before the next fault. One that ran on after it was in flight."""
    with closing(sqlite3.connect("s.db")) as db:
        rows = db.execute("SELECT z, y IS NOT NULL, failure FROM evaluations").fetchall()
    stored, entries, tally = {tuple(json.loads(z)) for z, done, _ in rows if done}, _log(), Counter()
    tally.update({"evaluations": len(stored), "stored as failed": sum(failure is not None for *_, failure in rows)})
    for reason in filter(None, (failure for *_, failure in rows)):
        print(f"a good point was stored as failed: {reason}")
    for i, entry in enumerate(entries):
        if entry.word == "finish":
            start = max(other.time for other in entries[:i] if other.z == entry.z and other.word == "start")
            fault = min((moment for moment in faults if moment > start), default=float("inf"))
            again = any(other.z == entry.z and other.word == "start" for other in entries[i:])
            if entry.time < fault and (again or entry.z not in stored):
                print(f"a result that finished {1000 * (fault - entry.time):.0f} ms before the fault was not stored")
                tally["repeated" if again else "lost"] += 1
    return tally


def _log() -> list[Entry]:
    lines = (line.split() for line in Path("log").read_text().splitlines())
    return [Entry(word, (float(a), float(b)), int(pid), float(at)) for word, a, b, pid, at in lines]


def _running() -> list[int]:
    def alive(pid: int) -> bool:
        with suppress(OSError):
            return b"solver.py" in Path(f"/proc/{pid}/cmdline").read_bytes()
        return False

    return [pid for pid in {entry.pid for entry in _log()} if alive(pid)]


def _parent(pid: int) -> int:
    return int(Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[1])


def main(count: int = 200, seed: int = 0) -> None:
    _PROCESSES.set_forkserver_preload(["adaptsurr.runs.refine", "adaptsurr.surrogates.kernels"])
    moments, tallies = random.Random(seed), {case: Counter() for case in CASES}
    for _, case in zip(range(count // _FAULTS_IN_A_STORE), cycle(CASES)):
        tallies[case] += study(*case, _FAULTS_IN_A_STORE, moments)
    columns = ["faults", "evaluations", "lost", "repeated", "stored as failed", "left running"]
    print("fault", "batch", *columns, sep=" | ")
    for case, tally in tallies.items():
        print(*case, *(tally[column] for column in columns), sep=" | ")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
