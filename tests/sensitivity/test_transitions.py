"""The fast transition matrices against torchdiffeq's."""

import pytest
import torch

from adaptsurr.sensitivity.transitions import explicit_transitions, transitions_by_torchdiffeq


@pytest.mark.parametrize(("n", "n_g"), [(1, 1), (3, 2), (12, 20)])
def test_explicit_transitions_are_those_of_torchdiffeq(n, n_g):
    generator = torch.Generator().manual_seed(0)
    a = torch.randn(2, 7, 3, n, n, dtype=torch.float64, generator=generator)
    b = torch.randn(2, 7, 3, n, n_g, dtype=torch.float64, generator=generator)
    rho = torch.randn(2, 7, 3, n, dtype=torch.float64, generator=generator)
    torch.testing.assert_close(
        explicit_transitions(a, b, rho), transitions_by_torchdiffeq(a, b, rho), rtol=0, atol=1e-11
    )
