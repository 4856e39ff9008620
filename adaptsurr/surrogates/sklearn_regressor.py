"""Any scikit-learn regressor, with ε from cross-validation and the distance to the samples."""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from adaptsurr.basics.tensors import F64, distances
from adaptsurr.errors import InputError
from adaptsurr.surrogates.scaling import Scaling, standardise

_FOLDS = 8
_ENOUGH = 32  # with fewer samples, an estimator that refuses to fit is replaced by the mean
_STEP = 1e-5  # of the central differences, in domain widths


@dataclass(frozen=True)
class SklearnRegressor:
    """A clone of `estimator`, a regressor or a pipeline, for each output. It must be continuous, so no trees.

    Attributes:
        scale: The estimator sees the domain as [−2, 2] and standardised outputs. With False it sees the user's units.
    """

    estimator: Any
    scale: bool = True

    @property
    def unit_free(self) -> bool:
        return self.scale

    def check_domain(self, domain: Tensor) -> None:
        u = torch.quasirandom.SobolEngine(len(domain)).draw(_ENOUGH, dtype=F64)
        self.fit(domain[:, 0].lerp(domain[:, 1], u), 1 + u.sum(1, keepdim=True), domain)

    def fit(self, z: Tensor, y: Tensor, domain: Tensor) -> SklearnModel:
        scaling, u, v = standardise(z, y, domain)
        regressor = self._fitted(scaling, u, v)
        self._refuse_steps(regressor, u)
        misfit = (regressor(u) - v).abs().amax(0)

        # How fast the error grew with distance from the rest, for each sample when it was held out.
        n = len(u)
        slopes, reach = torch.ones_like(v), torch.ones(n, dtype=F64)
        fold = torch.randperm(n, generator=torch.Generator().manual_seed(0)) % _FOLDS
        for held in (fold == k for k in fold.unique() if n > 1):
            error = (self._fitted(scaling, u[~held], v[~held])(u[held]) - v[held]).abs()
            reach[held] = distances(u[held], u[~held]).amin(1).clamp(min=1e-3)
            slopes[held] = (error - misfit).clamp(min=0) / reach[held, None]
        # A sample that was predicted well by luck, or equal samples, must not give ε = 0.
        slopes = torch.maximum(slopes, slopes.median(0).values) + 10 / n**5
        return SklearnModel(scaling, regressor, u, misfit, slopes, reach)

    def _fitted(self, scaling: Scaling, u: Tensor, v: Tensor) -> _Regressor:
        from sklearn.base import clone
        from sklearn.dummy import DummyRegressor
        from sklearn.exceptions import ConvergenceWarning

        regressor = _Regressor([], None if self.scale else scaling)
        features = regressor.features(u)
        for column in (v if self.scale else scaling.outputs(v)).T.numpy():
            try:
                with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
                    estimator = clone(self.estimator).fit(features, column)
                estimator.predict(features[:1])
            except Exception as error:
                if len(u) >= _ENOUGH or not hasattr(self.estimator, "get_params"):
                    hint = " If it needs the inputs in their own units, pass scale=False." if self.scale else ""
                    raise InputError(f"{self._name} could not be fitted: {error}{hint}") from error
                estimator = DummyRegressor().fit(features, column)
            regressor.estimators.append(estimator)
        return regressor

    def _refuse_steps(self, regressor: _Regressor, u: Tensor) -> None:
        beside = u[:64] * 0.99 + 1e-3
        values, flat = regressor(beside), (regressor.jacobian(beside) == 0).all(-1)
        if ((flat.double().mean(0) > 0.9) & (values.amax(0) - values.amin(0) > 1e-3)).any():
            raise InputError(
                f"{self._name} is piecewise constant, as trees and neighbours are. Its derivative is zero, so the "
                "adjoint would miss how g responds to the state, and its jumps stall the solver. Use a continuous "
                "regressor, such as KernelRidge, SVR or MLPRegressor."
            )

    @property
    def _name(self) -> str:
        return type(self.estimator).__name__


@dataclass(frozen=True)
class _Regressor:
    """The fitted estimators, as a function from u to v."""

    estimators: list[Any]
    own_units: Scaling | None

    def features(self, u: Tensor) -> np.ndarray:
        return (4 * u if self.own_units is None else self.own_units.centre + self.own_units.width * u).numpy()

    def __call__(self, u: Tensor) -> Tensor:
        features = self.features(u.detach().reshape(-1, u.shape[-1]))
        values = torch.tensor(np.stack([np.ravel(e.predict(features)) for e in self.estimators], -1), dtype=F64)
        if self.own_units is not None:
            values = (values - self.own_units.mean) / self.own_units.spread
        return values.reshape(*u.shape[:-1], -1)

    def jacobian(self, u: Tensor) -> Tensor:
        """(..., n_z) -> (..., n_g, n_z)."""
        steps = _STEP * torch.eye(u.shape[-1], dtype=F64)
        return (self(u[..., None, :] + steps) - self(u[..., None, :] - steps)).mT / (2 * _STEP)


class _WithJacobian(torch.autograd.Function):
    """Gives autograd the regressor's finite differences."""

    @staticmethod
    def forward(u: Tensor, regressor: _Regressor) -> tuple[Tensor, Tensor]:
        return regressor(u), regressor.jacobian(u)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: tuple[Tensor, Tensor]) -> None:
        ctx.mark_non_differentiable(output[1])
        ctx.save_for_backward(output[1])

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor, None]:
        return (gradients[0][..., None] * ctx.saved_tensors[0]).sum(-2), None


@dataclass(frozen=True, repr=False)
class SklearnModel:
    scaling: Scaling
    regressor: _Regressor
    u: Tensor  # (n, n_z)
    misfit: Tensor  # the largest error at the samples: (n_g,)
    slopes: Tensor  # (n, n_g)
    reach: Tensor  # the distance at which each slope was measured: (n,)

    def __repr__(self) -> str:
        return f"SklearnModel({self.regressor.estimators[0]!r}, {len(self.u)} samples)"

    def predict(self, z: Tensor) -> Tensor:
        u = self.scaling.inputs(z)
        return self.scaling.outputs(_WithJacobian.apply(u, self.regressor)[0] if u.requires_grad else self.regressor(u))

    def error_bound(self, z: Tensor) -> Tensor:
        """The misfit, plus the nearby samples' slopes times the distance to the nearest, faster beyond their reach."""
        apart = distances(self.scaling.inputs(z).reshape(-1, z.shape[-1]), self.u)
        gap = apart.amin(1, keepdim=True)
        nearby = torch.softmax(-4 * torch.log(apart + 1e-12), 1)
        growth = (gap / (nearby @ self.reach[:, None])).clamp(min=1)
        epsilon = 2 * (self.misfit + nearby @ self.slopes * gap * growth) + 1e-12
        return (self.scaling.spread * epsilon).reshape(*z.shape[:-1], -1)
