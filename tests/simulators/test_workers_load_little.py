"""A worker is started for each slot of a batch, and again after each crash, so it must start quickly."""

import subprocess
import sys


def test_calling_a_simulator_does_not_load_torch():
    modules = ", ".join(
        f"adaptsurr.simulators.{name}" for name in ("command", "dispatch", "umbridge", "subprocesses.worker")
    )
    script = f"import sys, {modules}; print('torch' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout == "False\n"
