from collections import namedtuple

import numpy as np
import pytest
import torch

import adaptsurr as asr
from tests.helpers import WAVE_INTEGRAL, Counted, holds, integral, wave


def test_ask_and_tell_is_the_same_loop():
    loop = asr.Refinement(integral(), asr.GaussianProcess(), batch=2)
    while not loop.done:
        z = loop.ask()
        assert torch.equal(z, loop.ask())
        loop.tell(z.flip(0), [wave(point) for point in z.flip(0).numpy()])
    direct = asr.refine(integral(), wave, batch=2)
    assert (loop.result.qoi, loop.result.bound, loop.result.n_queries) == (direct.qoi, direct.bound, direct.n_queries)
    assert loop.ask().shape == (0, 1)


def test_a_wrong_tell_changes_nothing():
    loop = asr.Refinement(integral(), batch=3)
    z = loop.ask()
    with pytest.raises(asr.InputError, match="a row for each of the 3 points"):
        loop.tell(z, [1.0, 2.0])
    assert torch.equal(loop.ask(), z)


@pytest.mark.parametrize(
    "wrap", [lambda y: [y], lambda y: np.array([y]), lambda y: np.array([[y]]), lambda y: torch.tensor([y])]
)
def test_outputs_may_come_in_any_container(wrap):
    assert asr.refine(integral(), lambda z: wrap(wave(z)), budget=5).qoi == asr.refine(integral(), wave, budget=5).qoi


def test_a_length_that_changes_gives_both_shapes():
    with pytest.raises(asr.InputError, match=r"\(1,\).*\(2,\)") as caught:
        asr.refine(integral(), lambda z: [1.0] if z[0] == 0 else [1.0, 2.0])
    assert len(caught.value.samples) == 1


def test_a_simulator_may_overwrite_its_argument_and_reuse_its_buffer():
    buffer = np.zeros(1)

    def truth(z):
        buffer[0], z[0] = wave(z), -7
        return buffer

    samples = asr.refine(integral(), truth, batch=3).samples
    torch.testing.assert_close(samples.y, 2 + torch.sin(5 * samples.z))


def test_data_saves_queries():
    first = asr.refine(integral(), wave)
    again = asr.refine(integral(), wave, data=first.samples)
    assert holds(again, WAVE_INTEGRAL)
    assert again.n_queries == 2


def test_callbacks_see_every_round_and_the_end():
    seen = []
    ends = []

    class Ending(asr.Callback):
        def on_finish(self, result):
            ends.append(result)

    result = asr.refine(integral(), wave, callbacks=[seen.append, Ending()])
    assert (tuple(seen), ends) == (result.rounds, [result])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rtol": -1}, "rtol"),
        ({"rtol": 0}, "both zero"),
        ({"rtol": [1e-3, 1e-2]}, "expected 1, got 2"),
        ({"noise": "low"}, "noise"),
        ({"budget": 2.5}, "budget"),
        ({"batch": 0}, "batch"),
        ({"goal": "trajectroy"}, "Did you mean 'trajectory'"),
        ({"goal": "trajectory", "Q": [[-1.0]]}, "semidefinite"),
        ({"acquisition": "look_ahead"}, "Did you mean 'lookahead'"),
        ({"surrogate": asr.GaussianProcess}, r"GaussianProcess\(\)"),
        ({"surrogate": asr.GaussianProcess(kernel="rbf")}, "GPyTorch kernel"),
        ({"data": ([[0, 1]], [1])}, r"shape \(k, 1\)"),
        ({"callbacks": [3]}, "callbacks"),
        ({"executor": 4}, "executor"),
    ],
)
def test_bad_option_costs_no_query(options, message):
    truth = Counted(wave)
    with pytest.raises(asr.InputError, match=message):
        asr.refine(integral(), truth, **options)
    assert not truth.calls


def test_a_named_tuple_of_tolerances_is_read_by_name():
    position = lambda t, x, g: x[0]
    problem = integral(qoi={"early": asr.At([0.2, 0.4], position), "late": asr.At("end", position)})
    atol = namedtuple("Tolerances", "late early")(0.3, 0.1)
    assert asr.refine(problem, wave, rtol=0, atol=atol, budget=3).tolerance.tolist() == [0.1, 0.1, 0.3]


@pytest.mark.parametrize(("missing", "message"), [("domain", "domain"), ("qoi", "no qoi")])
def test_a_missing_domain_or_qoi_is_named(missing, message):
    with pytest.raises(asr.InputError, match=message):
        asr.refine(integral(**{missing: None}), wave)
