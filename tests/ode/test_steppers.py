"""The stepper in NumPy, against torchdiffeq on the right-hand side in torch."""

import pytest
import torch
from torchdiffeq import odeint

import adaptsurr as asr
from adaptsurr.ode.forward import solve
from adaptsurr.ode.system import OdeSystem
from adaptsurr.problems import hodgkin_huxley, zermelo
from adaptsurr.sensitivity.solution import solver_accuracy
from adaptsurr.statement.problem import standard_form
from tests.helpers import constant, scalar, tensor


@pytest.mark.parametrize("module", [zermelo, hodgkin_huxley])
def test_it_takes_the_steps_of_torchdiffeq(module):
    system = OdeSystem(standard_form(module.problem()), [module.perturbed(0.01)])
    accuracy, span, starts = solver_accuracy(system, 1e-4, None, 1e6), tensor(system.form.t_span), []

    def rhs(t, x):
        return system.rhs(t, x)

    rhs.callback_accept_step = lambda t, x, dt: starts.append(t.item())
    options = {"first_step": span[1] / 100, "max_step": accuracy.max_step, "step_t": span[1:]}
    options["norm"] = lambda error: error.abs().max().nan_to_num(torch.inf)
    end = odeint(rhs, system.form.x0, span, rtol=accuracy.rtol, atol=accuracy.atol, options=options)[-1]
    ours = solve(system, accuracy)
    assert ours.knots[:-1].tolist() == pytest.approx(starts, rel=1e-6)
    assert torch.allclose(ours.states(ours.end), end, rtol=1e-7)


def test_an_event_that_is_a_narrow_spike_in_a_state_still_fires():
    """Of the spike, the samples of a step see only a dip of a billionth."""
    spike = lambda t, x: 1 - 2 * torch.exp(-(((x[0] - 0.4301) / 6e-4) ** 2))
    analysis = asr.analyze(scalar(lambda t, x, g: g, event=spike), constant(1.0))
    assert analysis.t_end == pytest.approx(0.4301 - 6e-4 * 0.6931472**0.5, rel=1e-6)
