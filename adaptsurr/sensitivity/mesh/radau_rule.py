"""The three-point Radau IIA rule on [0, 1]: order five, positive weights, and stable at any stiffness."""

import torch
from torch import Tensor

from adaptsurr.basics.tensors import F64

POINTS = torch.tensor([(4 - 6**0.5) / 10, (4 + 6**0.5) / 10, 1.0], dtype=F64)
_POWERS = torch.arange(3, dtype=F64)
_TO_LAGRANGE = torch.linalg.inv(POINTS[:, None] ** _POWERS)

TABLEAU = (POINTS[:, None] ** (_POWERS + 1) / (_POWERS + 1)) @ _TO_LAGRANGE
"""Entry (i, j) integrates the j-th Lagrange polynomial from 0 to the i-th point."""
WEIGHTS = TABLEAU[-1]


def lagrange(s: Tensor) -> Tensor:
    """The three quadratics through POINTS, at s: () -> (3,)."""
    return s**_POWERS @ _TO_LAGRANGE
