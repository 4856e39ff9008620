"""The three-point Radau IIA rule on [0, 1]: order five, positive weights, and stable at any stiffness.

See Hairer and Wanner, Solving Ordinary Differential Equations II, section IV.5.
"""

import torch
from torch import Tensor

from adaptsurr.basics.tensors import F64

POINTS = torch.tensor([(4 - 6**0.5) / 10, (4 + 6**0.5) / 10, 1.0], dtype=F64)
_POWERS = torch.arange(3, dtype=F64)
_LAGRANGE_COEFFICIENTS = torch.linalg.inv(POINTS[:, None] ** _POWERS)  # a column for each polynomial

TABLEAU = (POINTS[:, None] ** (_POWERS + 1) / (_POWERS + 1)) @ _LAGRANGE_COEFFICIENTS
"""The Butcher matrix. Entry (i, j) integrates the j-th Lagrange polynomial from 0 to the i-th point."""
WEIGHTS = TABLEAU[-1]


def lagrange(s: Tensor) -> Tensor:
    """Return the three Lagrange polynomials of the `POINTS` at the scalar s: (3,)."""
    return s**_POWERS @ _LAGRANGE_COEFFICIENTS
