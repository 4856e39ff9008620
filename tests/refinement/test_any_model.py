"""The loop needs only a `SystemModel`. Here it refines one that is no ODE."""

import subprocess
import sys
from dataclasses import dataclass

import pytest
import torch

import adaptsurr as asr
from adaptsurr.descriptions.terms import Terms, TermSpec
from adaptsurr.observations.observation import observation_of
from adaptsurr.refinement.error_bounds.assessment import Assessment
from adaptsurr.refinement.error_bounds.replay import Replay
from adaptsurr.refinement.error_bounds.term_sensitivity import TermSensitivity
from adaptsurr.refinement.loop import Loop
from adaptsurr.refinement.options import Options
from adaptsurr.refinement.system_model import SystemModel
from adaptsurr.refinement.terms.term_state import TermState
from tests.helpers import tensor, wave

STATIONS = torch.linspace(0.1, 0.9, 200, dtype=torch.float64)[:, None]


@dataclass(frozen=True, kw_only=True)
class LinearAssessment(Assessment):
    def replay(self, shares=None):
        return Replay(self.surrogate_bound)  # first order is exact


class Torque(SystemModel):
    """The moment of a load g(r) about r = 0, summed over the stations of a blade."""

    terms = Terms([TermSpec(domain=tensor([[0.0, 1.0]]), input_labels=("r",), input_scales=("auto",))])

    def known_inputs(self, k):
        return STATIONS

    def solve(self, models, target, settings):
        term = TermSensitivity.at_points(models[0], STATIONS, weights=STATIONS[..., None])
        value = (STATIONS * term.g[0, :, 0]).sum().reshape(1, 1)
        bound = target.rule.bound([term])
        return LinearAssessment(
            value=value, terms=[term], surrogate_bound=bound, solver_error=0 * value, layout=self.answers, target=target
        )


@pytest.mark.parametrize("batch", [1, 3])
def test_the_loop_converges_on_a_weighted_sum(batch):
    system = Torque()
    term = TermState(system.terms[0], asr.GaussianProcess())
    loop = Loop(system, [term], Options.checked(system.answers, rtol=1e-4, batch=batch), stores=[None])
    while not loop.done:
        for _, points in loop.ask():
            loop.record(term, [observation_of(z, wave(z)) for z in points.tolist()])

    summary = loop.summary
    exact = sum(r * wave([r]) for (r,) in STATIONS.tolist())
    assert summary.status == "converged"
    assert abs(summary.assessment.value - exact) <= summary.bound <= 1e-4 * exact
    assert summary.n_queries < 20


def test_importing_the_loop_loads_no_solver():
    script = "import sys, adaptsurr.refinement.loop; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout.split()
    assert "adaptsurr.refinement.rounds" in loaded
    assert not {"torchdiffeq", "adaptsurr.ode", "adaptsurr.sensitivity", "adaptsurr.statement"} & set(loaded)
