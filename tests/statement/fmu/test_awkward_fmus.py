"""FMUs that use what the standard allows, and FMPy's own pitfalls. Each binary is compiled once."""

import gc
import pickle
import subprocess
from pathlib import Path
from zipfile import ZipFile

import fmpy
import numpy as np
import pytest
from fmpy.fmi2 import FMU2Model
from fmpy.fmi3 import FMU3Model

import adaptsurr as asr
from tests.helpers import constant, program

HERE = Path(__file__).parent
HEADERS = Path(fmpy.__file__).parent / "c-code"
# The values of the parameter `trait`, each of which makes tank.c awkward in one way.
PLAIN, STEADY_START, KEPT_INFLOW, ROOT, QUOTIENT, NARROW, NEWTON, STEP_EVENT, FATAL = range(9)


@pytest.fixture(scope="module")
def binaries(tmp_path_factory):
    """One library with tank.c for FMI 2, tanks.c for FMI 3, and a stub for each other function that FMPy wants."""
    folder = tmp_path_factory.mktemp("binaries")
    names = [name for name in dir(FMU2Model) + dir(FMU3Model) if name.startswith(("fmi2", "fmi3"))]
    (folder / "rest.c").write_text("".join(f"__attribute__((weak)) int {name}() {{ return 3; }}\n" for name in names))
    sources = [folder / "rest.c", HERE / "tank.c", HERE / "tanks.c"]
    subprocess.run(
        [program("gcc"), "-shared", "-fPIC", "-I", HEADERS, *sources, "-o", folder / "so", "-lm"], check=True
    )
    return (folder / "so").read_bytes()


def packed(name, binary, platform, edit=("", "")):
    """Write an FMU and return its path. `edit` is a text in its description, and what replaces that."""
    with ZipFile(f"{name}.fmu", "w") as archive:
        archive.writestr("modelDescription.xml", (HERE / f"{name}.xml").read_text().replace(*edit))
        archive.writestr(f"binaries/{platform}/{name}{fmpy.sharedLibraryExtension}", binary)
    return f"{name}.fmu"


@pytest.fixture
def tank(binaries):
    def problem(trait=PLAIN, binary=binaries, edit=("", ""), **start_values):
        path = packed("tank", binary, fmpy.platform, edit)
        start_values["trait"] = trait
        return asr.Problem.from_fmu(path, (0, 1), ["gauge"], ["inflow"], [(0, 9)], "level", start_values=start_values)

    return problem


@pytest.fixture
def tanks(binaries):
    def problem(platform=fmpy.platform_tuple, **start_values):
        path = packed("tanks", binaries, platform)
        return asr.Problem.from_fmu(path, (0, 1), ["level"], ["inflow"], None, "level", start_values=start_values)

    return problem


def rate(problem, x, g):
    return problem.dynamics(0.0, np.array([x]), np.array([g]))[0]


def test_a_start_from_g_is_found_by_trial(tank):
    with pytest.raises(asr.InputError, match=r"initial value of level from .*inflow.*fixed start value"):
        tank(STEADY_START)


def test_a_start_from_g_is_found_as_declared(tank):
    with pytest.raises(asr.InputError, match="initial value of level"):
        tank(edit=('<Unknown index="1"/>', '<Unknown index="1" dependencies="3"/>'))


def test_a_parameter_from_g_is_refused(tank):
    with pytest.raises(asr.InputError, match="such as a parameter"):
        tank(KEPT_INFLOW)


def test_each_fmu_keeps_its_own_log(tank):
    first = tank()
    second = tank()
    del second
    gc.collect()
    with pytest.raises(ValueError, match="No rate at the level -7"):
        rate(first, -7.0, 0.0)


def test_a_binary_that_does_not_load_leaves_the_working_directory(tank, tmp_path):
    with pytest.raises(asr.InputError, match="does not start"):
        tank(binary=b"no library")
    assert Path.cwd() == tmp_path


@pytest.mark.parametrize(
    ("trait", "start", "level"), [(ROOT, {}, 3.75), (ROOT, {"inflow": 1.5}, 3.75), (QUOTIENT, {}, np.exp(-0.1))]
)
def test_an_fmu_that_is_undefined_at_the_start_value_of_g_still_runs(tank, trait, start, level):
    assert asr.analyze(tank(trait, **start), constant(10.0)).qoi == pytest.approx(level, rel=1e-5)


def test_where_no_value_of_g_is_found_the_cure_is_named(tank):
    with pytest.raises(asr.InputError, match=r"\['inflow'\], give typical ones in start_values"):
        tank(NARROW)
    assert rate(tank(NARROW, inflow=0.33), 1.0, 0.35) == pytest.approx(0.05)


@pytest.mark.parametrize(("trait", "loads"), [(PLAIN, 1), (FATAL, 4)])
def test_only_a_fatal_error_reloads_the_binary(tank, trait, loads, monkeypatch, tmp_path):
    monkeypatch.setenv("TANK_LOADS", str(tmp_path / "loads.txt"))
    problem = tank(trait)
    for _ in range(3):
        with pytest.raises(ValueError, match="refuses the point"):
            rate(problem, -7.0, 0.0)
    assert rate(problem, 1.0, 3.0) == 2
    assert len(Path("loads.txt").read_text()) == loads


def test_time_never_goes_back_before_a_completed_step(tank):
    asr.analyze(tank(), constant(3.0))
    assert not Path("breaches.txt").exists()


def test_a_step_event_far_from_the_start_is_refused(tank):
    problem = tank(STEP_EVENT)
    with pytest.raises(asr.InputError, match="asks for an event"):
        asr.analyze(problem, constant(3.0))


def test_a_step_event_is_refused_at_the_end_of_a_short_run(tank):
    problem = tank(STEP_EVENT)
    rate(problem, 2.5, 3.0)
    with pytest.raises(asr.InputError, match=r"asks for an event.*Program\.from_fmu"):
        problem.qoi.value(1.0, np.array([2.5]), np.array([3.0]))


def test_a_warm_started_iteration_is_no_delay_and_has_its_slope(tank):
    problem = tank(NEWTON)
    slope = (rate(problem, 2 + 1e-6, 0.0) - rate(problem, 2 - 1e-6, 0.0)) / 2e-6
    assert slope == pytest.approx(-1 / 4, rel=1e-2)


@pytest.mark.parametrize("value", [2.7, 2**32, "two"])
def test_an_integer_is_not_rounded(tank, value):
    with pytest.raises(asr.InputError, match="trait must be a whole number"):
        tank(value)


def test_a_structural_parameter_resizes_the_arrays(tanks):
    matrix = np.arange(9.0).reshape(3, 3)
    levels = np.array([1.0, 2.0, 4.0])
    problem = tanks(n=3, K=matrix.tolist(), level=levels)
    assert problem.state_names == ["level[1]", "level[2]", "level[3]"]
    assert problem.dynamics(0.0, problem.x0, np.ones(1)) == pytest.approx(1 - matrix @ levels)
    with pytest.raises(asr.InputError, match=r"K must have the shape \(2, 2\)"):
        tanks(K=matrix)


def test_the_processor_counts_in_the_platform(tanks, monkeypatch):
    for module in (fmpy, fmpy.fmi3):
        monkeypatch.setattr(module, "platform_tuple", "aarch64-linux")
    assert len(tanks("aarch64-linux").x0) == 2
    with pytest.raises(asr.InputError, match="no binary for this platform, aarch64-linux"):
        tanks("x86_64-linux")


def test_a_pickled_problem_loads_the_same_file(tank):
    pickled = pickle.dumps(tank(QUOTIENT))
    problem = pickle.loads(pickled)
    assert rate(problem, 1.0, 4.0) == -0.25
    assert problem.inputs(0.0, np.array([2.0])) == [2]
    tank(edit=("guid=", " guid="))
    with pytest.raises(asr.InputError, match="has changed"):
        pickle.loads(pickled)
