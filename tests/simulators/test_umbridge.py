"""Against the real umbridge server, on loopback."""

import socket
import subprocess
import sys
import time

import numpy as np
import pytest

import adaptsurr as asr
from tests.helpers import WAVE_INTEGRAL, holds, integral

SERVER = """
import functools, math, socket, sys, time
import umbridge
from aiohttp import web

class Wave(umbridge.Model):
    def get_input_sizes(self, config): return [1]
    def get_output_sizes(self, config): return [1]
    def supports_evaluate(self): return True
    def __call__(self, parameters, config):
        time.sleep(config.get("sleep", 0))
        return [[2 / config.get("divisor", 1) + math.sin(5 * parameters[0][0])]]

run_app, listening = web.run_app, socket.socket(fileno=int(sys.argv[1]))
web.run_app = lambda app, **_: run_app(app, sock=listening)  # serve_models would listen on every interface
umbridge.serve_models([Wave("wave")], max_workers=2)
"""


@pytest.fixture(scope="module")
def url():
    with socket.create_server(("127.0.0.1", 0)) as listening:
        command = [sys.executable, "-c", SERVER, str(listening.fileno())]
        with subprocess.Popen(command, pass_fds=[listening.fileno()]) as server:
            yield f"http://127.0.0.1:{listening.getsockname()[1]}"
            server.kill()


def test_refining(url):
    assert holds(asr.refine(integral(), asr.UMBridge(url, "wave")), WAVE_INTEGRAL)


def test_a_wrong_name_or_size_costs_no_query(url):
    with pytest.raises(asr.InputError, match="Did you mean 'wave'"):
        asr.refine(integral(), asr.UMBridge(url, "wav"))
    with pytest.raises(asr.InputError, match="has 1 outputs, but the problem has 2"):
        asr.refine(integral(output_names=["a", "b"]), asr.UMBridge(url, "wave"))


@pytest.mark.parametrize(("config", "message"), [({"sleep": 3}, "timed out after 1 s"), ({"divisor": 0}, "status 500")])
def test_a_failed_evaluation(url, config, message):
    with pytest.raises(asr.SimulatorError, match=message):
        asr.UMBridge(url, "wave", timeout=1, config=config)(np.zeros(1))


def test_a_server_that_is_down_is_tried_again(monkeypatch):
    pauses = []
    monkeypatch.setattr(time, "sleep", pauses.append)
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        with pytest.raises(asr.SimulatorError, match="in 3 tries"):
            asr.refine(integral(), asr.UMBridge(f"http://127.0.0.1:{silent.getsockname()[1]}", "wave", retries=2))
    assert pauses == [0, 0.5, 1]
