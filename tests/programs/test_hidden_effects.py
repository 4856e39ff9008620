"""What a program does with g that its weights do not show."""

import numpy as np

import adaptsurr as asr

NEAR_ZERO = np.linspace(0, 0.3, 31)[:, None]


def ripple(z):
    return 2 + np.sin(5 * z[..., :1]) + 0.3 * np.sin(23 * z[..., :1])


def test_a_comparison_of_g_at_two_places_is_replayed():
    pair = np.array([[0.87], [0.8]])
    limit = np.diff(ripple(pair)[:, 0]).item() + 0.01

    def simulate(g):
        return g(NEAR_ZERO).mean() + float(np.diff(g(pair)[:, 0]).item() < limit)

    result = asr.refine(asr.Program(simulate, [(0, 1)]), ripple)
    assert result.status == "converged"
    assert abs(result.qoi - simulate(ripple)) <= result.bound


def test_random_numbers_in_a_program_are_named_as_jitter():
    random = np.random.default_rng(0)
    points = np.linspace(0, 1, 400)[:, None]
    program = asr.Program(lambda g: g(points).mean() + 0.01 * random.normal(), [(0, 1)])
    result = asr.refine(program, lambda z: 2 + np.sin(3 * z[0]))
    assert result.status == "stalled"
    assert "own jitter" in result.message
    assert result.n_queries < 30


def test_a_call_at_zero_and_a_wild_trial_do_not_ask_for_a_logarithm():
    def simulate(g):
        g([50.0])
        return g(np.linspace(0, 1, 60)[:, None]).mean()

    result = asr.refine(asr.Program(simulate, [(0, 1)]), lambda z: 2 + np.sin(5 * z[0]))
    assert (result.status, result.input_scales) == ("converged", ("linear",))
