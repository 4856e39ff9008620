"""The bundled problems give their reference values."""

import sys

import numpy as np
import pytest
import torch

import adaptsurr as asr
from adaptsurr.problems import blowdown, explosion, glider, gun, hodgkin_huxley, launch, robertson
from testbed.reference import CLOSED_FORM, TRUE_QOI, bundled, direct_solve
from tests.helpers import holds, program, tensor


@pytest.mark.parametrize("name", [*CLOSED_FORM, "reentry", "blowdown"])
def test_direct_solve_gives_the_reference_value(name):
    qoi, _ = direct_solve(bundled(name).problem(), bundled(name).truth, rtol=2e-7)
    assert qoi == pytest.approx(TRUE_QOI[name], rel=5e-6)


@pytest.mark.parametrize(("voltage", "output", "value", "slope"), [(-55, 0, 0.1, 0.005), (-40, 1, 1.0, 0.05)])
def test_hodgkin_huxley_has_the_right_value_and_slope_at_its_removable_singularities(voltage, output, value, slope):
    z = tensor([voltage])
    assert hodgkin_huxley.g(z)[output] == pytest.approx(value)
    assert torch.func.jacrev(hodgkin_huxley.g)(z)[output, 0] == pytest.approx(slope)


def test_the_explosion_is_bounded_with_the_real_flame_solver():
    result = asr.refine(explosion.problem(), explosion.truth, rtol=1e-2, noise=0.002)
    assert holds(result, TRUE_QOI["explosion"])
    assert result.n_queries <= 16


def test_the_time_until_a_vent_opens_is_bounded():
    result = asr.refine(explosion.problem(vent_pressure=2.105), explosion.truth, rtol=1e-2, noise=0.002)
    assert holds(result, 0.008)


def test_the_real_lammps_gives_pressures_with_errors():
    program("lmp")
    result = asr.refine(gun.problem(), gun.lammps(), budget=3)
    assert result.samples.z[0].tolist() == [0.8, 8.0]
    assert result.samples.y[0, 0] == pytest.approx(19.99, abs=0.6)  # five times the scatter
    assert 0.01 < result.samples.error[0, 0] < 0.3


def test_the_glider_is_bounded_with_the_real_xfoil():
    program("xfoil")
    result = asr.refine(glider.problem(), glider.xfoil(), rtol=2e-2, noise=[2e-4, 1e-3])
    assert holds(result, TRUE_QOI["glider_xfoil"])
    assert result.n_queries <= 40


def test_robertsons_stiff_problem_is_bounded():
    result = asr.refine(robertson.problem(), robertson.truth)
    assert holds(result, TRUE_QOI["robertson"])


def test_both_qois_of_the_blowdown_are_bounded():
    problem = blowdown.problem(with_mass=True)
    result = asr.refine(problem, blowdown.truth, rtol=[1e-3, 1e-4])
    assert result.status == "converged"
    true_qoi, _ = direct_solve(problem, blowdown.truth)
    error = (result.qoi - tensor(true_qoi)).abs()
    assert (error <= result.bound).all()


def test_the_launch_reaches_the_reference_apogee_in_rocketpy():
    apogee = launch.simulate(lambda z: launch.truth(np.array(z)))
    assert apogee == pytest.approx(TRUE_QOI["launch"], abs=1e-2)


def test_the_launch_is_refined_with_rocketpy_in_the_loop():
    result = asr.refine(launch.problem(), launch.truth, budget=3)
    assert (result.status, result.n_queries) == ("budget", 3)
    assert abs(result.qoi - TRUE_QOI["launch"]) <= result.bound


def test_a_missing_extra_gives_the_install_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "cantera", None)
    with pytest.raises(asr.InputError, match=r'pip install ".\[cantera\]"'):
        explosion.problem()
