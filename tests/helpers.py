"""Small problems with known answers."""

import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import torch

import adaptsurr as asr

ROOT = Path(__file__).resolve().parents[1]


def tensor(values):
    return torch.tensor(values, dtype=torch.float64)


def constant(value, epsilon=0.1):
    value = tensor(value).reshape(-1)
    return asr.Approximation(lambda z: value, lambda z: epsilon + 0 * value)


def ones(z):
    return tensor([1.0])


def scalar(dynamics, x0=0.0, **changes):
    """One state, z = t and q = x(tf)."""
    defaults = {
        "t_span": (0.0, 1.0),
        "inputs": lambda t, x: [t],
        "domain": [(0.0, 1.0)],
        "qoi": asr.QoI(terminal=lambda x: x[0]),
    }
    return asr.Problem(dynamics=dynamics, x0=[x0], **defaults | changes)


def integral(**changes):
    """q is the integral of g over [0, 1]."""
    return scalar(lambda t, x, g: g[:1], **changes)


def wave(z):
    return 2 + np.sin(5 * z[0])


WAVE_INTEGRAL = 2 + (1 - np.cos(5)) / 5


def holds(result, true_value):
    return result.status == "converged" and abs(result.qoi - true_value) <= result.bound <= result.tolerance


class Counted:
    """A simulator that remembers its calls."""

    def __init__(self, function):
        self.function, self.calls = function, []

    def __call__(self, z):
        self.calls.append(tuple(z))
        return self.function(z)


def program(name):
    """The path of a system package's program. Without it the test is skipped, but not in CI."""
    if not shutil.which(name) and not os.environ.get("CI"):
        pytest.skip(f"{name} is not installed")
    assert shutil.which(name), f"{name} is not installed"
    return shutil.which(name)


def adaptsurr(*arguments):
    """Run the installed command."""
    command = [str(Path(sys.executable).with_name("adaptsurr")), *arguments]
    return subprocess.run(command, capture_output=True, text=True, timeout=600, check=False)


def running(pid):
    try:
        return "zombie" not in Path("/proc", str(pid), "status").read_text()
    except OSError:
        return False


def eventually(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not condition() and time.monotonic() < deadline:
        time.sleep(0.02)
    return condition()
