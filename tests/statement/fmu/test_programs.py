"""Program.from_fmu on bounce.c, which is an FMU of both versions and both kinds."""

import gc
import pickle
import subprocess
import tracemalloc
from pathlib import Path
from zipfile import ZipFile

import fmpy
import numpy as np
import pytest
from fmpy.fmi2 import FMU2Model, FMU2Slave
from fmpy.fmi3 import FMU3Model, FMU3Slave
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import adaptsurr as asr
from adaptsurr.statement.fmu.integrator import Integrator
from tests.helpers import holds, program

HERE = Path(__file__).parent
HEADERS = Path(fmpy.__file__).parent / "c-code"
PLAIN, ENDS, STEP_EVENT, STEADY_START, EARLY_RETURN, DISCARDS, FAILS, CHATTERS = range(8)
FIELDS = {"t_span": (0, 3), "inputs": ["speed"], "outputs": ["drag"], "domain": [(0, 30)], "qoi": "h"}

# Edits of the description.
NO_MODEL_EXCHANGE = ('<ModelExchange modelIdentifier="bounce"/>', "")
NO_CO_SIMULATION = ("<CoSimulation", "<Other")
FIXED_STEP = ('StepSize="true"', 'StepSize="false"')
INTERNAL_STEP = ("<CoSimulation", '<CoSimulation fixedInternalStepSize="0.02"')
SUGGESTED_STEP = ("<ModelVariables>", '<DefaultExperiment stepSize="0.25"/><ModelVariables>')
ONLY_ONCE = ("modelIdentifier=", 'canBeInstantiatedOnlyOncePerProcess="true" modelIdentifier=')
NEEDS_TOOL = ("modelIdentifier=", 'needsExecutionTool="true" modelIdentifier=')
CLOCK = ("</ModelVariables>", '<Clock name="tick" valueReference="99" causality="input"/></ModelVariables>')
UNDECLARED_LOOP = (' dependencies="2 5"', "")

both_versions = pytest.mark.parametrize("version", [2, 3])
both_kinds = pytest.mark.parametrize("step", [None, 0.1])


def drag(z):
    return np.array([1 + 0.5 * np.tanh((z[0] - 6) / 3)])


@pytest.fixture(scope="module")
def binary(tmp_path_factory):
    """bounce.c, and a stub for each other function that FMPy wants."""
    folder = tmp_path_factory.mktemp("binary")
    classes = (FMU2Model, FMU2Slave, FMU3Model, FMU3Slave)
    names = {name for native in classes for name in dir(native) if name.startswith(("fmi2", "fmi3"))}
    (folder / "rest.c").write_text("".join(f"__attribute__((weak)) int {name}() {{ return 3; }}\n" for name in names))
    sources = [folder / "rest.c", HERE / "bounce.c"]
    subprocess.run(
        [program("gcc"), "-shared", "-fPIC", "-I", HEADERS, *sources, "-o", folder / "so", "-lm"], check=True
    )
    return (folder / "so").read_bytes()


def packed(binary, version, edits=()):
    description = (HERE / f"bounce{version}.xml").read_text()
    for edit in edits:
        description = description.replace(*edit)
    platform = fmpy.platform if version == 2 else fmpy.platform_tuple
    with ZipFile("bounce.fmu", "w") as archive:
        archive.writestr("modelDescription.xml", description)
        archive.writestr(f"binaries/{platform}/bounce{fmpy.sharedLibraryExtension}", binary)
    return "bounce.fmu"


@pytest.fixture
def ball(binary):
    def made(version=3, trait=PLAIN, edits=(), binary=binary, **changes):
        fields = FIELDS | {"start_values": {"trait": trait}} | changes
        return asr.Program.from_fmu(packed(binary, version, edits), **fields)

    gc.collect()  # so that no earlier test's instance is freed during this one
    yield made
    assert "!" not in calls()


def calls():
    return Path("calls.txt").read_text() if Path("calls.txt").exists() else ""


def by_scipy(v=0.0, step=None, end=3.0):
    """Return the ball's final height, from its equations. With `step`, the drag is held over each."""

    def ground(t, x):
        return x[0]

    def rates(t, x):
        coefficient = drag([abs(x[1] if step is None else held)])[0]
        return [x[1], -gravity - 0.02 * coefficient * x[1] * abs(x[1])]

    ground.terminal = True
    ground.direction = -1
    t, x = 0.0, np.array([10.0, v])
    for stop in [1.0, end] if step is None else [*np.arange(step, end - 1e-9, step), end]:
        held = x[1]
        gravity = 10 if stop < 1 + 1e-9 else 5
        while t < stop:
            solution = solve_ivp(rates, (t, stop), x, "DOP853", events=ground, rtol=1e-11, atol=1e-11)
            t = solution.t[-1]
            x = solution.y[:, -1] * [1, -0.8 if solution.status else 1]
    return x[0]


@both_versions
def test_model_exchange_follows_state_and_time_events(ball, version):
    assert ball(version).simulate(drag) == pytest.approx(by_scipy(), rel=1e-6)


def test_the_bound_holds_through_events(ball):
    assert holds(asr.refine(ball(), drag), by_scipy())


@both_versions
def test_co_simulation_holds_g_over_each_step_and_shortens_the_last(ball, version):
    height = ball(version, step=0.25, t_span=(0, 2.9)).simulate(drag)
    assert height == pytest.approx(by_scipy(step=0.25, end=2.9), rel=1e-3)
    assert height != pytest.approx(by_scipy(end=2.9), rel=3e-3)


@pytest.mark.parametrize(
    ("edits", "n_steps"),
    [
        ([], 0),
        ([NO_MODEL_EXCHANGE], 500),
        ([NO_MODEL_EXCHANGE, SUGGESTED_STEP, FIXED_STEP], 12),
        ([NO_MODEL_EXCHANGE, INTERNAL_STEP], 150),
    ],
)
def test_the_default_kind_and_step(ball, edits, n_steps):
    ball(edits=edits).simulate(drag)
    assert calls().count("S") == n_steps


@both_versions
def test_a_step_event_is_handled(ball, version):
    assert ball(version, STEP_EVENT, qoi=["bounces"]).simulate(drag) == {"bounces": 101}


@both_versions
@both_kinds
def test_an_fmu_may_end_the_run(ball, version, step):
    answers = ball(version, ENDS, step=step, qoi=["h", "time"]).simulate(drag)
    assert answers["h"] == pytest.approx(0, abs=1e-9)
    assert 1.4 < answers["time"] < 1.7


def test_a_step_is_finished_after_an_early_return(ball):
    assert ball(3, EARLY_RETURN, step=0.1).simulate(drag) == pytest.approx(by_scipy(step=0.1), rel=1e-3)
    assert calls().count("S") == 60
    with pytest.raises(ValueError, match="returns early"):
        ball(3, EARLY_RETURN, [FIXED_STEP], step=0.1).simulate(drag)


@both_versions
def test_a_start_in_steady_state_agrees_with_g(ball, version):
    speed = brentq(lambda v: 0.02 * drag([v])[0] * v**2 - 10, 1, 30)
    assert ball(version, STEADY_START).simulate(drag) == pytest.approx(by_scipy(v=-speed), rel=1e-6)


def test_a_discarded_point_shortens_the_step(ball):
    assert ball(trait=DISCARDS).simulate(drag) == pytest.approx(by_scipy(), rel=1e-6)


def test_endless_events_end_the_run(ball):
    with pytest.raises(ValueError, match="chatters"):
        ball(trait=CHATTERS).simulate(drag)


@both_kinds
@pytest.mark.parametrize("last_call", [1, 2, 20])
def test_an_interruption_passes_through_and_leaves_nothing(ball, step, last_call, capfd):
    def interrupted(z):
        seen.append(z)
        if len(seen) == last_call:
            raise KeyboardInterrupt
        return drag(z)

    seen = []
    simulate = ball(step=step).simulate
    height = simulate(drag)
    with pytest.raises(KeyboardInterrupt):
        simulate(interrupted)
    assert len(seen) == last_call
    assert simulate(drag) == height
    assert capfd.readouterr().err == ""


@both_kinds
@pytest.mark.parametrize(
    ("late", "message"), [([9.0], "bounce.fmu fails"), ([np.nan], "not finite"), ([1, 1], "one value for each")]
)
def test_a_failed_run_does_not_harm_the_next(ball, step, late, message):
    simulate = ball(trait=FAILS, step=step).simulate
    height = simulate(drag)
    with pytest.raises(ValueError, match=message):
        simulate(lambda z: late if z[0] > 5 else [1.0])
    assert simulate(drag) == height


def test_it_is_loaded_once_and_all_is_freed(ball):
    simulate = ball().simulate
    folder = simulate.run.binary._folder
    for _ in range(3):
        simulate(drag)
    del simulate
    gc.collect()
    assert calls() == "L" + "IF" * 7
    assert not folder.exists()


def test_a_closed_solver_keeps_no_work_array():
    n_x = 200
    tracemalloc.start()
    integrator = Integrator(lambda t, x: -x, 0.0, np.ones(n_x), 1.0)
    integrator.step()
    integrator.close()
    del integrator
    gc.collect()
    kept, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert kept < 8 * n_x**2 < peak  # the bytes of a Jacobian


def test_an_fmu_that_allows_one_instance_gets_one(ball):
    first = ball(edits=[ONLY_ONCE])
    second = asr.Program.from_fmu("bounce.fmu", **FIELDS, start_values={"v": 3})
    for _ in range(2):
        assert first.simulate(drag) == pytest.approx(by_scipy(), rel=1e-6)
        assert second.simulate(drag) == pytest.approx(by_scipy(v=3), rel=1e-6)
    assert calls() == "LI"
    with pytest.raises(asr.InputError, match="only once in a process"):
        asr.Program.from_fmu("bounce.fmu", **FIELDS, step=0.1)


def test_a_pickled_program_loads_the_same_file(ball):
    original = ball(step=0.1)
    pickled = pickle.dumps(original)
    assert pickle.loads(pickled).simulate(drag) == original.simulate(drag)
    ball(edits=[FIXED_STEP])
    with pytest.raises(asr.InputError, match="has changed"):
        pickle.loads(pickled)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"edits": [NO_CO_SIMULATION], "step": 0.1}, "for Model Exchange only"),
        ({"edits": [NO_CO_SIMULATION, NO_MODEL_EXCHANGE]}, "neither"),
        ({"edits": [FIXED_STEP], "step": 0.7}, "cannot vary its communication step"),
        ({"edits": [INTERNAL_STEP], "step": 0.03}, "fixed internal step of 0.02"),
        ({"edits": [CLOCK]}, r"input clocks \['tick'\]"),
        ({"edits": [NEEDS_TOOL], "binary": b"no library"}, "needs the tool that exported it"),
        *(({"step": step}, "step must be") for step in (0, -1, 4, np.nan, [0.1], True, "short")),
        ({"t_span": (3, 0)}, "must increase"),
        ({"inputs": ["sped"]}, "Did you mean 'speed'"),
        ({"qoi": "height"}, "height"),
        ({"outputs": ["trait"]}, "no continuous input"),
        ({"domain": [(0, 1), (0, 1)]}, "domain"),
        ({"start_values": [1]}, "must be a dict"),
        ({"start_values": {"speed": 1}, "step": 0.1}, "cannot set it"),
        ({"inputs": ["force"], "step": 0.1}, "algebraic loop"),
        ({"inputs": ["force"], "version": 2, "edits": [UNDECLARED_LOOP]}, "algebraic loop"),
    ],
)
def test_what_cannot_be_used_is_named(ball, changes, message):
    with pytest.raises(asr.InputError, match=message):
        ball(**changes)


@pytest.mark.parametrize(
    ("edits", "t_span", "is_named"),
    [([], (0, 3), True), ([NO_MODEL_EXCHANGE], (0, 3), True), ([CLOCK], (0, 3), False), ([], (3, 0), False)],
)
def test_a_problem_names_a_program_that_would_take_the_fmu(binary, edits, t_span, is_named):
    with pytest.raises(asr.InputError) as refusal:
        asr.Problem.from_fmu(packed(binary, 3, edits), **FIELDS | {"t_span": t_span})
    assert ("Program.from_fmu" in str(refusal.value)) == is_named
