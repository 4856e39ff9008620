"""What a model predicted for a query before it was made. The true value then tests ε for free."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from adaptsurr.basics.tensors import F64


@dataclass(frozen=True)
class Prediction:
    """ĝ and ε at one point, with an entry for each output.

    Attributes:
        n_samples: The size of the model's training set. The queries of one batch share it.
        value: ĝ.
        raw_epsilon: The surrogate's own ε before calibration, plus any jump's allowance, on the output's scale.
        epsilon: The calibrated ε, in the user's units.
        logarithmic: Whether each output was fitted as a logarithm. None in a store of format 1.
    """

    n_samples: int
    value: list[float]
    raw_epsilon: list[float]
    epsilon: list[float]
    logarithmic: list[bool] | None = None


class Check(NamedTuple):
    """The error |g − ĝ| that a query revealed, beside the ε that was claimed for it: (n_g,) each."""

    error: Tensor
    epsilon: Tensor


class PredictionTest(NamedTuple):
    """A prediction, and the true outputs that then came."""

    prediction: Prediction
    y: list[float]

    def check(self) -> Check:
        """Return the error beside the calibrated ε, both in the user's units."""
        rows = [self.y, self.prediction.value, self.prediction.epsilon]
        true, predicted, epsilon = torch.tensor(rows, dtype=F64)
        return Check((true - predicted).abs(), epsilon)

    def is_within(self, multiple: float) -> bool:
        """Return whether every output lay within this multiple of ε."""
        error, epsilon = self.check()
        return bool((error <= multiple * epsilon).all())
