"""Only a point's own fault is stored as a failure."""

import io
import multiprocessing
import os
import subprocess
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import pytest

import adaptsurr as asr
from adaptsurr.simulators.faults import tries_allowed
from tests.helpers import WAVE_INTEGRAL, holds, integral, wave
from tests.simulators.deadly import deadly_at_zero

PROBLEM = integral(input_names=["a"], output_names=["lift"])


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


def test_a_point_gets_more_tries_where_good_points_are_lost_too():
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
    assert mark.exists()
    assert len(result.samples) == 2
    assert result.failures == ()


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


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252", "utf-16"])
def test_a_failures_reason_survives_any_encoding(encoding):
    Path("said").write_bytes(("x" * 999 + " Überlauf bei 20 °C").encode(encoding))
    command = asr.Command(f"cat {Path('said').absolute()} >&2; exit 1 # {{a}}", shell=True, folder="calls")
    result = asr.refine(PROBLEM, command, budget=1)
    assert result.failures[0].reason.endswith("x Überlauf bei 20 °C")


def test_a_reason_that_the_store_or_the_console_cannot_encode_is_escaped():
    def truth(z):
        raise ValueError("Δp < 0 in " + os.fsdecode(b"caf\xe9"))

    console = io.TextIOWrapper(io.BytesIO(), "cp1252")
    result = asr.refine(PROBLEM, truth, budget=1, store="s.db", callbacks=[asr.Progress(console)])
    assert result.failures[0].reason == r"ValueError: Δp < 0 in caf\udce9"
    assert rb"\u0394p < 0" in console.buffer.getvalue()
