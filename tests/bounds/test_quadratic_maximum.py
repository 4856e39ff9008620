"""The bracket against a search of every vertex."""

import itertools
import math

import numpy as np

from adaptsurr.bounds.quadratic_maximum import bracket
from tests.helpers import tensor


def gram_of_random_system(seed, steps=6):
    rng = np.random.default_rng(seed)
    phi, _ = np.linalg.qr(rng.normal(size=(4, 4)))
    b = rng.normal(size=(4, 2))
    blocks = [[np.linalg.matrix_power(phi, abs(i - j)) @ b * (j <= i) for j in range(steps)] for i in range(steps)]
    response = tensor(np.block(blocks))
    return response.T @ response


def test_bracket_holds_the_maximum_over_every_vertex():
    vertices = tensor(list(itertools.product([-1, 1], repeat=12)))
    gaps = []
    for seed in range(40):
        gram = gram_of_random_system(seed)
        exact = ((vertices @ gram) * vertices).sum(1).max()
        result = bracket(lambda s, gram=gram: (gram @ s.flatten(1, 2)).reshape(s.shape), (1, 6, 2), math.inf)
        assert result.attained <= exact * (1 + 1e-12)
        assert exact <= result.upper * (1 + 1e-12)
        gaps.append((result.upper / result.attained).item() - 1)
    assert max(gaps) > 0.01
    assert min(gaps) < 1e-4
