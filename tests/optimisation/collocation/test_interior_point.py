"""The judgement of the interior-point solver's result."""

import numpy as np
import pytest

from adaptsurr.optimisation.collocation.interior_point import optimality


class LeastOnInterval:
    """Minimise w, with a row that keeps it between 0 and 1."""

    bounds = np.array([[-np.inf], [np.inf]])
    limits = np.array([[0.0], [1.0]])

    def values(self, w):
        return np.repeat(w, 2)

    def jacobian(self, w):
        return np.ones((2, 1))


@pytest.mark.parametrize("w", [0.0, 0.4])
def test_a_feasible_stationary_point_off_its_bound_is_no_optimum(w):
    """A multiplier of the right size makes any w stationary, but only w = 0 complementary."""
    infeasibility, gap = optimality(LeastOnInterval(), np.array([w]), multipliers=np.array([1.0, -1.0]))
    assert infeasibility == pytest.approx(0, abs=1e-7)
    assert gap == pytest.approx(w, abs=1e-7)
