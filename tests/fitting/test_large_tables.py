"""Tables with far more rows than a surrogate can be fitted to."""

import numpy as np
import pytest
import torch
from scipy.integrate import quad

import adaptsurr as asr
from adaptsurr.analysis.from_table import fit_tables
from tests.helpers import WAVE_INTEGRAL, holds, integral


def hills(z):
    return 2 + np.sin(4 * z[0]) * np.cos(5 * z[1])


CURVE = integral(inputs=lambda t, x: torch.stack([t, t**2]), domain=[(0, 1)] * 2)
ON_CURVE = quad(lambda t: hills([t, t * t]), 0, 1)[0]


def test_all_rows_are_kept_and_few_are_fitted():
    class Spy(asr.GaussianProcess):
        def fit(self, z, y, domain):
            sizes.append(len(z))
            return super().fit(z, y, domain)

    z = np.random.default_rng(0).random((30_000, 2))
    sizes = []
    result = asr.refine(CURVE, hills, Spy(), data=(z, hills(z.T)), store="s.db")
    assert holds(result, ON_CURVE)
    assert len(result.samples) == 30_000 + result.n_queries <= 30_004
    assert max(sizes) < 320
    assert asr.refine(CURVE, pytest.fail, Spy(), store="s.db").status == "converged"


def test_the_bound_covers_a_spike_among_the_rows_that_were_left_out():
    def spiky(z):
        return 2 + np.sin(5 * z[0]) + 5 * np.exp(-(((z[0] - 0.4321) / 1e-3) ** 2))

    z = np.linspace(0, 1, 5000)[:, None]
    result = asr.refine(integral(), spiky, data=(z, spiky(z.T)), budget=3)
    assert abs(result.qoi - WAVE_INTEGRAL - 5e-3 * np.pi**0.5) <= result.bound


def test_the_analysis_of_a_large_grid_has_a_tight_bound_that_holds():
    z = np.mgrid[0:1:200j, 0:1:12j].reshape(2, -1).T
    analysis = asr.analyze(CURVE, fit_tables(CURVE, asr.GaussianProcess(), (z, hills(z.T)), None, 0))
    assert abs(analysis.qoi - ON_CURVE) <= analysis.qoi_bound < 1e-2


def test_a_table_over_the_limit_is_refused():
    with pytest.raises(asr.InputError, match="At most 100000"):
        asr.refine(integral(), pytest.fail, data=(np.zeros(100_001), np.zeros(100_001)))
