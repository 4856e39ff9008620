"""A tanh network for each output, with ε from its linearised (Laplace) posterior.

The output layer is solved exactly at every step, and L-BFGS trains the hidden layer on the evidence that results.
This reaches an accuracy that gradient descent on all the weights does not.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from adaptsurr.basics.tensors import F64, evenly_spaced
from adaptsurr.errors import InputError
from adaptsurr.surrogates.evidence import evidence
from adaptsurr.surrogates.linear_posterior import LinearPosterior
from adaptsurr.surrogates.scaling import Scaling, standardise

_STEEPEST = 30.0  # hidden unit at the start, in domain widths; steep ones let ε grow between samples
_DECAYS = torch.tensor([0.5, 1, 1.5, 2, 3, 4], dtype=F64)  # powers of the slope by which output weights may fall
_FREEDOM = 0.5  # the prior size of a change to a hidden weight, relative to its unit's slope
_NUGGETS = torch.logspace(-10, 1, 23, dtype=F64)
_TRAINING_SAMPLES = 200  # for the hidden layer; the output layer gets them all


@dataclass(frozen=True)
class NeuralNetwork:
    """One hidden layer of `width` tanh units for each output, trained in float64 and warm-started between rounds."""

    width: int = 64
    seed: int = 0

    unit_free = True

    def __post_init__(self) -> None:
        if not isinstance(self.width, int) or self.width < 2:
            raise InputError(f"width must be a whole number, at least 2; got {self.width!r}.")

    def fit(self, z: Tensor, y: Tensor, domain: Tensor) -> NeuralNetworkModel:
        scaling, u, v = standardise(z, y, domain)
        generator = torch.Generator().manual_seed(self.seed)
        directions = torch.randn(self.width, u.shape[1], dtype=F64, generator=generator)
        slopes = torch.logspace(0, math.log10(_STEEPEST), self.width, dtype=F64)
        weights = slopes[:, None] * directions / directions.norm(dim=1, keepdim=True)
        centres = (
            torch.quasirandom.SobolEngine(u.shape[1], scramble=True, seed=self.seed).draw(self.width, dtype=F64) - 0.5
        )
        start = torch.cat([weights, -(weights * centres).sum(1, keepdim=True)], 1)
        return _train(scaling, u, v, start, start.expand(v.shape[1], -1, -1))


@dataclass(frozen=True, repr=False)
class NeuralNetworkModel:
    scaling: Scaling
    start: Tensor  # the centre of the hidden layer's prior, weights then bias: (H, n_z + 1)
    hidden: Tensor  # (n_g, H, n_z + 1)
    output: Tensor  # (n_g, H)
    constant: Tensor  # (n_g,)
    scales: Tensor  # the output weights' prior sizes: (n_g, H)
    leverage: Tensor  # an output weight times the prior size of its unit's hidden weights, over σ: (n_g, H)
    posterior: LinearPosterior

    differentiable = True

    def __repr__(self) -> str:
        return f"NeuralNetworkModel({self.output.shape[1]} units, {len(self.output)} outputs)"

    def predict(self, z: Tensor) -> Tensor:
        units = _units(self.scaling.inputs(z), self.hidden)
        return self.scaling.outputs((units * self.output).sum(-1) + self.constant)

    def error_bound(self, z: Tensor) -> Tensor:
        u = self.scaling.inputs(z).reshape(-1, z.shape[-1])
        return (self.scaling.spread * self.posterior.epsilon(self._features(u))).reshape(*z.shape[:-1], -1)

    def error_covariance(self, z: Tensor) -> Tensor:
        return self.scaling.spread[:, None, None] ** 2 * self.posterior.covariance(
            self._features(self.scaling.inputs(z))
        )

    def refit(self, z: Tensor, y: Tensor, domain: Tensor) -> NeuralNetworkModel:
        return _train(*standardise(z, y, domain), self.start, self.hidden)

    def _features(self, u: Tensor) -> Tensor:
        return _jacobian(u, self.hidden, self.scales, self.leverage)


def _units(u: Tensor, hidden: Tensor) -> Tensor:
    """(..., n_z), (n_g, H, n_z + 1) -> (..., n_g, H)."""
    rows = hidden.flatten(0, 1)
    return torch.tanh(torch.nn.functional.linear(u, rows[:, :-1], rows[:, -1])).unflatten(-1, hidden.shape[:2])


def _jacobian(u: Tensor, hidden: Tensor, scales: Tensor, leverage: Tensor) -> Tensor:
    """The network's derivative with respect to all its weights, each in units of its prior size: (n_g, m, M)."""
    units = _units(u, hidden)
    through_hidden = (leverage * (1 - units**2))[..., None] * torch.nn.functional.pad(u, (0, 1), value=0.5)[
        :, None, None
    ]
    return torch.cat([scales * units, through_hidden.flatten(2)], -1).transpose(0, 1)


def _train(scaling: Scaling, u: Tensor, v: Tensor, start: Tensor, hidden: Tensor) -> NeuralNetworkModel:
    slopes = start[:, :-1].norm(dim=1)
    priors = slopes ** -_DECAYS[:, None]
    priors = priors / priors.norm(dim=1, keepdim=True)
    subset = evenly_spaced(len(u), _TRAINING_SAMPLES)
    # Training magnifies roundoff. On a lattice far finer than any nugget, it sees the same numbers in any units.
    inputs, targets = ((values[subset] * 2**24).round() / 2**24 for values in (u, v))
    layers = [_train_hidden(inputs, y, start, layer, priors) for y, layer in zip(targets.T, hidden, strict=True)]
    hidden, scales = (torch.stack(part) for part in zip(*layers, strict=True))

    features = (scales * _units(u, hidden)).transpose(0, 1)
    last = LinearPosterior.fit(features, v, _NUGGETS)
    centred, width = features - last.centre[:, None], len(start)
    ridge = torch.cat([centred, last.nugget.sqrt()[:, None, None] * torch.eye(width, dtype=F64)], 1)
    target = torch.nn.functional.pad((v - v.mean(0)).T, (0, width))[..., None]
    weights = torch.linalg.lstsq(ridge, target, driver="gels").solution[..., 0]
    output, constant = scales * weights, v.mean(0) - (last.centre * weights).sum(1)

    leverage = output * _FREEDOM * slopes / last.variance.sqrt()[:, None]
    posterior = last.relinearised(_jacobian(u, hidden, scales, leverage))
    return NeuralNetworkModel(scaling, start, hidden, output, constant, scales, leverage, posterior)


def _train_hidden(u: Tensor, v: Tensor, start: Tensor, hidden: Tensor, priors: Tensor) -> tuple[Tensor, Tensor]:
    """One output's hidden layer (H, n_z + 1), and the best of the `priors` (k, H) for its output weights."""
    n, freedom = len(u), _FREEDOM * start[:, :-1].norm(dim=1, keepdim=True).repeat(1, start.shape[1])
    freedom[:, -1] /= 2  # the inputs reach only ½
    change = ((hidden - start) / freedom).requires_grad_()
    centred = v - v.mean()

    def gram(scales: Tensor) -> Tensor:
        features = scales[..., None, :] * _units(u, (start + freedom * change)[None])[:, 0]
        features = features - features.mean(-2, keepdim=True)
        return features @ features.mT

    def descend(scales: Tensor, nugget: Tensor) -> None:
        optimiser = torch.optim.LBFGS(
            [change], max_iter=100, tolerance_change=1e-5, history_size=20, line_search_fn="strong_wolfe"
        )

        def loss() -> Tensor:
            optimiser.zero_grad()
            factor = torch.linalg.cholesky(gram(scales) + nugget * torch.eye(n, dtype=F64))
            misfit = torch.linalg.solve_triangular(factor, centred[:, None], upper=False).square().sum()
            value = factor.diagonal().log().sum() + n / 2 * misfit.log1p() + change.square().sum() / 2
            value.backward()
            return value.detach()

        optimiser.step(loss)

    chosen = None
    for _ in range(4):  # until the prior and the nugget settle
        with torch.no_grad():
            values, vectors = torch.linalg.eigh(gram(priors))
            scores = evidence(values, vectors, centred[:, None], _NUGGETS)
        best = int(scores.log.argmax())
        if chosen == (chosen := (best, scores.nugget[best].item())):
            break
        descend(priors[best], scores.nugget[best])
    return (start + freedom * change).detach(), priors[best]
