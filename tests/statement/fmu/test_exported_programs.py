"""Program.from_fmu on what real tools export, against FMPy's own simulation with the true g."""

import shutil
import subprocess
import sys
from pathlib import Path

import fmpy
import numpy as np
import pytest
from fmpy.simulation import instantiate_fmu
from scipy.optimize import brentq

import adaptsurr as asr
from tests.helpers import holds

HERE = Path(__file__).parent
COOLING = """
from pythonfmu import Fmi2Causality, Fmi2Slave, Real

class Cooling(Fmi2Slave):
    def __init__(self, **arguments):
        super().__init__(**arguments)
        self.excess = 80.0
        self.film = 0.0
        self.register_variable(Real("excess", causality=Fmi2Causality.output))
        self.register_variable(Real("film", causality=Fmi2Causality.input))

    def do_step(self, t, step):
        self.excess /= 1 + 0.02 * step * self.film
        return True
"""


def film(z):
    return 2 + 1.5 * (1 + z[0] ** 2) ** 0.2


def drag(z):
    return 0.5 + 0.2 * np.tanh((z[0] - 12) / 4)


def by_openmodelica(model, kind):
    if not shutil.which("omc"):
        pytest.skip("OpenModelica is not installed")
    shutil.copy(HERE / f"{model}.mo", ".")
    script = f'loadFile("{model}.mo"); buildModelFMU({model}, version="2.0", fmuType="{kind}"); getErrorString();'
    Path("export.mos").write_text(script)
    log = subprocess.run(["omc", "export.mos"], capture_output=True, text=True, check=True).stdout
    assert Path(f"{model}.fmu").exists(), log
    return f"{model}.fmu"


def by_fmpy(path, kind, g, reads, sets, answer, **options):
    """Return the answer of FMPy's simulation, with g set before each step or whenever the FMU gives its rates."""
    description = fmpy.read_model_description(path, validate=False)
    folder = fmpy.extract(path, str(Path.cwd() / "unpacked"))
    instance = instantiate_fmu(folder, description, kind)
    references = {variable.name: [variable.valueReference] for variable in description.modelVariables}
    method = "doStep" if kind == "CoSimulation" else "getDerivatives"
    original = getattr(instance, method)

    def with_g(*arguments, **named):
        instance.setReal(references[sets], [g(instance.getReal(references[reads]))])
        return original(*arguments, **named)

    setattr(instance, method, with_g)
    options |= {"fmi_type": kind, "model_description": description, "fmu_instance": instance, "output": [answer]}
    return fmpy.simulate_fmu(folder, False, **options)[answer][-1]


def test_co_simulation_from_pythonfmu():
    Path("cooling.py").write_text(COOLING)
    subprocess.run([sys.executable, "-m", "pythonfmu", "build", "-f", "cooling.py"], check=True)
    program = asr.Program.from_fmu("Cooling.fmu", (0, 10), ["excess"], ["film"], [(0, 80)], "excess", step=0.1)
    truth = by_fmpy("Cooling.fmu", "CoSimulation", film, "excess", "film", "excess", stop_time=10, output_interval=0.1)
    assert holds(asr.refine(program, film), truth)


@pytest.mark.slow
def test_co_simulation_from_openmodelica():
    path = by_openmodelica("Ball", "cs")
    program = asr.Program.from_fmu(path, (0, 6), ["speed"], ["drag"], [(0, 25)], "x")
    truth = by_fmpy(path, "CoSimulation", drag, "speed", "drag", "x", stop_time=6, output_interval=0.002)
    assert holds(asr.refine(program, drag), truth)


@pytest.mark.slow
def test_model_exchange_from_openmodelica_with_events_and_a_steady_start():
    path = by_openmodelica("Wall", "me")
    program = asr.Program.from_fmu(path, (0, 12), ["surface"], ["film"], [(-6, 20)], "energy")
    # At the start, the heat through the wall's 24 conductances of 60 is that through the film.
    surface = brentq(lambda surface: 60 / 24 * (18 - surface) - film([surface]) * surface, 0, 18)
    options = {"stop_time": 12, "relative_tolerance": 1e-9, "start_values": {"film": film([surface])}}
    truth = by_fmpy(path, "ModelExchange", film, "surface", "film", "energy", **options)
    assert holds(asr.refine(program, film), truth)
