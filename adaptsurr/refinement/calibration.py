"""An honest ε. With few samples a model's own is often far too small, but each query is a free test of it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from adaptsurr._tensors import F64
from adaptsurr.model import Checked, Model
from adaptsurr.refinement.forecast import Test
from adaptsurr.refinement.result import Samples
from adaptsurr.surrogates.scaling import domain_width, output_spread

_WINDOW = 3  # queries, or a whole batch if that is more
_MARGIN = 1.5
_ROUNDING = 1e-13
_KINK = 0.5  # the change of slope allowed for beyond the samples, in their spread over their extent


@dataclass(frozen=True, eq=False, repr=False)
class CalibratedModel:
    """A fitted model whose ε is  factor · (its own ε) + noise · |ĝ| + a penalty for extrapolating."""

    model: Model
    factor: Tensor  # (n_g,)
    noise: Tensor  # (n_g,)
    domain: Tensor  # (n_z, 2)
    sampled: Tensor  # the range of the samples along each input: (n_z, 2)
    size: Tensor  # of each output: (n_g,)
    spread: Tensor  # (n_g,)

    def __repr__(self) -> str:
        return f"CalibratedModel({self.model!r}, factor={[round(k, 2) for k in self.factor.tolist()]})"

    def predict(self, z: Tensor) -> Tensor:
        return self._checked.predict(_tensor(z))

    def error_bound(self, z: Tensor) -> Tensor:
        z = _tensor(z)
        epsilon = self.factor * self.raw_error_bound(z) + self.hidden_kink(z, *self.sampled.T)
        if self.noise.any():
            epsilon = epsilon + self.noise * self.predict(z).detach().abs()
        # No query can test the model outside the domain, so there its extrapolation counts as error.
        nearest = z.clamp(*self.domain.T)
        if (z != nearest).any():
            epsilon = epsilon + (self.predict(z) - self.predict(nearest)).detach().abs()
        return epsilon

    def hidden_kink(self, z: Tensor, low: Tensor, high: Tensor) -> Tensor:
        """What a kink just outside the box [low, high] could do at z.

        A kink between samples shows in them. One beyond them all does not, however smooth they look.
        """
        width = domain_width(self.domain)
        distance = ((z - z.clamp(low, high)) / width).norm(dim=-1, keepdim=True)
        extent = (self.sampled.diff()[:, 0] / width).norm()
        return _KINK * self.spread * distance / torch.maximum(extent, distance).clamp(min=1e-300)

    def raw_error_bound(self, z: Tensor) -> Tensor:
        """The surrogate's own ε, kept above rounding so that even a claim of zero can be scaled up."""
        return self._checked.error_bound(z) + _ROUNDING * self.size

    @cached_property
    def _checked(self) -> Checked:
        return Checked(self.model, len(self.size))


def calibrate(model: Model, tests: Sequence[Test], samples: Samples, noise: Tensor, domain: Tensor) -> CalibratedModel:
    """Widen ε until, with a margin, it would have covered the latest `tests`: each a forecast and the true value."""
    factor = torch.ones(samples.y.shape[1], dtype=F64)
    for age, (forecast, outputs) in enumerate(reversed(tests)):
        if age >= _WINDOW and forecast.round != tests[-1][0].round:
            break
        actual, predicted, claimed = torch.tensor([outputs, forecast.prediction, forecast.raw_epsilon], dtype=F64)
        factor = torch.maximum(factor, needed_factor(actual, predicted, claimed, noise))
    return with_factor(model, factor, samples.z, samples.y, noise, domain)


def needed_factor(actual: Tensor, predicted: Tensor, claimed: Tensor, noise: Tensor) -> Tensor:
    """How much wider the `claimed` ε had to be, with a margin, for the error that noise does not explain."""
    return _MARGIN * ((actual - predicted).abs() - noise * actual.abs()) / claimed


def with_factor(model: Model, factor: Tensor, z: Tensor, y: Tensor, noise: Tensor, domain: Tensor) -> CalibratedModel:
    """Wrap a model that was fitted to the samples z and y."""
    spread, sampled = output_spread(y), torch.stack(z.aminmax(dim=0), 1)
    size = torch.maximum(y.abs().amax(0), spread)
    return CalibratedModel(model, factor.to(F64).expand_as(size), noise.expand_as(size), domain, sampled, size, spread)


def _tensor(z: Tensor) -> Tensor:
    return torch.as_tensor(z, dtype=F64)
