"""What was written against the releases f5724a2 and e2dc353 still works."""

import inspect
import json
import shutil
from functools import reduce
from pathlib import Path

import numpy as np
import pytest
import torch
from hydra.utils import get_object

import adaptsurr as asr
from tests.helpers import ROOT, WAVE_INTEGRAL, holds, integral, wave

RELEASES = {number: json.loads((ROOT / f"tests/fixtures/signatures_{number}.json").read_text()) for number in (1, 2)}


@pytest.mark.parametrize(("release", "name"), [(number, name) for number in RELEASES for name in RELEASES[number]])
def test_every_call_that_was_valid_is_valid(release, name):
    then = RELEASES[release][name]
    now = inspect.signature(reduce(getattr, name.split("."), asr)).parameters
    for place, (argument, keyword_only, default) in enumerate(then):
        assert argument in now if keyword_only else list(now)[place] == argument
        assert default is None or now[argument].default is not inspect.Parameter.empty
        assert default in (None, "object", repr(now[argument].default))
    required = {key for key, new in now.items() if new.default is new.empty and new.kind != new.VAR_KEYWORD}
    assert required <= {argument for argument, *_ in then}


@pytest.mark.parametrize(
    "target",
    [
        *(f"refinement.acquisition.{name}" for name in ("lookahead", "density", "variance", "space_filling")),
        *(f"simulators.executors.{name}" for name in ("processes", "dask")),
        *(f"problems.{name}.{part}" for name in ("zermelo", "glide", "tube") for part in ("problem", "truth")),
    ],
)
def test_the_targets_in_released_configurations_are_found(target):
    assert callable(get_object(f"adaptsurr.{target}"))


def test_a_store_of_format_2_opens_whole_and_is_continued():
    shutil.copy(ROOT / "tests/fixtures/store_2.db", "s.db")
    before = asr.refine(integral(), pytest.fail, store="s.db", budget=0)
    assert (len(before.samples), len(before.checks)) == (6, 3)
    assert holds(asr.refine(integral(), wave, store="s.db"), WAVE_INTEGRAL)


def test_a_program_of_the_first_release():
    def drag(z):
        return 0.5 + 0.2 * np.tanh((z[0] - 25) / 10)

    problem = asr.Problem(
        lambda t, x, g: torch.stack([-x[1], 9.81 - 0.01 * g[0] * x[1] ** 2]), [500, 0], (0, 10), lambda t, x: x[1:],
        [(0, 80)], asr.QoI(lambda x: x[0]), (), None, False, ["h", "v"], ["v"], ["cd"],
    )  # fmt: skip
    assert (problem.x0.dtype, problem.domain.shape, problem.t_span) == (torch.float64, (1, 2), (0.0, 10.0))
    loop = asr.Refinement(problem, asr.Polynomial(), rtol=1e-2, batch=2, callbacks=[asr.MLflowLogger(out="run")])
    while not loop.done:
        z = loop.ask()
        loop.tell(z, [drag(point) for point in z.numpy()])
    result, analysis = loop.result, loop.result.analysis
    assert abs(result.qoi - 212.0771) <= result.bound <= result.tolerance
    assert result.problem is analysis.problem is problem
    assert (result.status, result.failures, result.trajectory_bound) == (asr.Status.converged, (), None)
    assert result.samples.z.shape == result.samples.y.shape == (result.n_queries, 1)
    assert result.model.predict(result.samples.z) == pytest.approx(result.samples.y, rel=1e-3)
    assert result.checks[0].error.shape == result.checks[0].epsilon.shape == (1,)
    n_t = len(analysis.t)
    arrays = analysis.x, analysis.z, analysis.adjoint, analysis.weights, analysis.density, analysis.envelope()
    assert [array.shape for array in arrays] == [(n_t, 2), (n_t, 1), (n_t, 2), (n_t, 1), (n_t,), (n_t, 2)]
    assert (analysis.t_end, analysis.event_fired, analysis.regions(3)[0].output) == (10, False, "cd")
    written = json.loads(Path("run/result.json").read_text())
    assert (written["format"], written["qoi"], written["n_samples"]) == (1, result.qoi, len(result.samples))
    assert set(written["rounds"][0]) >= {"index", "n_queries", "n_samples", "qoi", "bound", "tolerance", "seconds"}


def test_a_released_folder_of_a_bundled_problem_is_continued(cli):
    arguments = ["refine", "problem=robertson", "budget=1", "out=run"]
    cli(*arguments)
    as_released = "9d0f4f19eead4131eaa02f0907e7ab70e054d6d549cd9eec5bc5dada068d4e9a"
    Path("run/.hydra/truth.sha256").write_text(as_released)
    assert "1 new queries, 2 samples" in cli(*arguments).out
