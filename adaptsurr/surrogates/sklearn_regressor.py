"""Any scikit-learn regressor, with ε from cross-validation and the distance to the samples.

When a sample is held out, its error beyond the misfit, over its distance from the others, is a slope at which the
error grows there. At a point whose nearest sample is a distance d away,

    ε = safety factor · (misfit + slope · d · max(1, d / reach)).

The misfit is the largest error at the samples. The slope and the reach, which is the distance at which a slope was
measured, are averages over the samples near the point. So ε grows faster where no test has reached.
"""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from adaptsurr.basics.distances import distances
from adaptsurr.basics.tensors import F64
from adaptsurr.errors import InputError
from adaptsurr.surrogates.scaling import Scaling, standardise

# Distances are in domain widths, and errors in spreads of the output.
_ENOUGH_SAMPLES = 32  # with fewer, an estimator that refuses to fit is replaced by the mean
_FEATURE_WIDTH = 4  # of the domain as the estimator sees it. That gives about the unit variance that defaults assume
_DIFFERENCE_STEP = 1e-5  # near the cube root of roundoff, which is the best for central differences

_FOLDS = 8  # more would test fits that are nearer to the final one, at a fit each
_LEAST_REACH = 1e-3  # so that two samples that nearly coincide give no huge slope
_SLOPE_FLOOR = 10  # over n to the next power, it is added to each slope: large for 2 samples, and negligible for 30
_SLOPE_FLOOR_POWER = 5
_SAFETY_FACTOR = 2  # cross-validation shows typical errors, and ε should bound them
_WEIGHT_POWER = 4  # of the inverse distance in the averages. A higher one would heed the nearest sample alone
_LEAST_DISTANCE = 1e-12  # keeps those weights finite at a sample
_LEAST_EPSILON = 1e-12  # for the rounding of an exact fit

# The test for a piecewise constant estimator.
_MOST_PROBES = 64  # each costs 2 n_z predictions
_PROBE_SHRINK = 0.99  # this and the shift move the probes off the samples, where a smooth fit may be level too
_PROBE_SHIFT = 1e-3
_MOSTLY_FLAT = 0.9  # share of the probes with no slope at all. It is under one, since a probe may straddle a step
_VISIBLE_CHANGE = 1e-3  # a fit that changes by less is a constant, which is allowed


@dataclass(frozen=True)
class SklearnRegressor:
    """A clone of a scikit-learn estimator for each output, with ε from cross-validation.

    Attributes:
        estimator: A regressor or a pipeline. It must be continuous, so trees and nearest neighbours are refused.
        scale: Whether the estimator sees the domain as [−2, 2], and standardised outputs. With False it sees the
            user's units.

    Example:
        >>> from sklearn.kernel_ridge import KernelRidge
        >>> surrogate = asr.SklearnRegressor(KernelRidge(alpha=1e-9, kernel="rbf"))
    """

    estimator: Any
    scale: bool = True

    @property
    def unit_free(self) -> bool:
        """Whether the loop may choose the scales."""
        return self.scale

    def check_domain(self, domain: Tensor) -> None:
        """Try a fit to a plane over the domain (n_z, 2), which raises InputError for an unsuited estimator."""
        fractions = torch.quasirandom.SobolEngine(len(domain)).draw(_ENOUGH_SAMPLES, dtype=F64)
        z = domain[:, 0].lerp(domain[:, 1], fractions)
        self.fit(z, 1 + fractions.sum(1, keepdim=True), domain)

    def fit(self, z: Tensor, y: Tensor, domain: Tensor) -> SklearnModel:
        """Fit a clone of the estimator to each output, and cross-validate it.

        Args:
            z: The inputs (n, n_z).
            y: The outputs (n, n_g).
            domain: The lower and upper end of each input (n_z, 2).

        Returns:
            The fitted model.

        Raises:
            InputError: If the arguments are not finite or not of these shapes, or if the estimator cannot be fitted
                or is piecewise constant.
        """
        scaling, u, v = standardise(z, y, domain)
        regressor = self._fit_regressor(scaling, u, v)
        self._refuse_piecewise_constant(regressor, u)
        misfit = (regressor(u) - v).abs().amax(0)
        slopes, reach = self._cross_validate(scaling, u, v, misfit)
        return SklearnModel(scaling=scaling, regressor=regressor, u=u, misfit=misfit, slopes=slopes, reach=reach)

    def _cross_validate(self, scaling: Scaling, u: Tensor, v: Tensor, misfit: Tensor) -> tuple[Tensor, Tensor]:
        """Return each sample's slopes of the error (n, n_g), and its reach (n,)."""
        n = len(u)
        # A single sample cannot be held out, and keeps these: one spread of error over one domain width.
        slopes = torch.ones_like(v)
        reach = torch.ones(n, dtype=F64)
        folds = torch.randperm(n, generator=torch.Generator().manual_seed(0)) % _FOLDS
        if n > 1:
            for fold in folds.unique():
                held_out = folds == fold
                regressor = self._fit_regressor(scaling, u[~held_out], v[~held_out])
                error = (regressor(u[held_out]) - v[held_out]).abs()
                reach[held_out] = distances(u[held_out], u[~held_out]).amin(1).clamp(min=_LEAST_REACH)
                slopes[held_out] = (error - misfit).clamp(min=0) / reach[held_out, None]
        # A sample that was predicted well by luck, or equal samples, must not give ε = 0.
        slopes = torch.maximum(slopes, slopes.median(0).values) + _SLOPE_FLOOR / n**_SLOPE_FLOOR_POWER
        return slopes, reach

    def _fit_regressor(self, scaling: Scaling, u: Tensor, v: Tensor) -> _Regressor:
        regressor = _Regressor(estimators=[], own_units=None if self.scale else scaling)
        features = regressor.features(u)
        targets = v if self.scale else scaling.outputs(v)
        for target in targets.T.numpy():
            regressor.estimators.append(self._fit_estimator(features, target))
        return regressor

    def _fit_estimator(self, features: np.ndarray, target: np.ndarray) -> Any:
        from sklearn.base import clone  # slow to import
        from sklearn.dummy import DummyRegressor
        from sklearn.exceptions import ConvergenceWarning

        try:
            # A fit that has not converged is still used. Its errors show in the misfit and the slopes, and so in ε.
            with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
                estimator = clone(self.estimator).fit(features, target)
            estimator.predict(features[:1])  # some find only now that they have too few samples
        except Exception as error:
            is_estimator = hasattr(self.estimator, "get_params")
            if is_estimator and len(features) < _ENOUGH_SAMPLES:
                return DummyRegressor().fit(features, target)
            hint = " If it needs the inputs in their own units, pass scale=False." if self.scale else ""
            raise InputError(f"{self._name} could not be fitted: {error}{hint}") from error
        return estimator

    def _refuse_piecewise_constant(self, regressor: _Regressor, u: Tensor) -> None:
        probes = u[:_MOST_PROBES] * _PROBE_SHRINK + _PROBE_SHIFT
        values = regressor(probes)
        has_no_slope = (regressor.jacobian(probes) == 0).all(-1)
        is_mostly_flat = has_no_slope.double().mean(0) > _MOSTLY_FLAT
        changes = values.amax(0) - values.amin(0) > _VISIBLE_CHANGE
        if (is_mostly_flat & changes).any():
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
    """The fitted estimators, as a function from u (..., n_z) to v (..., n_g).

    Attributes:
        estimators: One for each output.
        own_units: The way back to the user's units, if the estimators work in those. Otherwise None.
    """

    estimators: list[Any]
    own_units: Scaling | None

    def features(self, u: Tensor) -> np.ndarray:
        """Return the inputs as the estimators see them."""
        if self.own_units is None:
            return (_FEATURE_WIDTH * u).numpy()
        return (self.own_units.centre + self.own_units.width * u).numpy()

    def __call__(self, u: Tensor) -> Tensor:
        features = self.features(u.detach().reshape(-1, u.shape[-1]))
        predictions = [np.ravel(estimator.predict(features)) for estimator in self.estimators]
        values = torch.tensor(np.stack(predictions, -1), dtype=F64)
        if self.own_units is not None:
            values = (values - self.own_units.mean) / self.own_units.spread
        return values.reshape(*u.shape[:-1], -1)

    def jacobian(self, u: Tensor) -> Tensor:
        """Return dv/du (..., n_g, n_z), by central differences."""
        steps = _DIFFERENCE_STEP * torch.eye(u.shape[-1], dtype=F64)
        ahead = self(u[..., None, :] + steps)
        behind = self(u[..., None, :] - steps)
        return (ahead - behind).mT / (2 * _DIFFERENCE_STEP)


class _WithJacobian(torch.autograd.Function):
    """Gives autograd the regressor's finite differences."""

    @staticmethod
    def forward(u: Tensor, regressor: _Regressor) -> tuple[Tensor, Tensor]:
        return regressor(u), regressor.jacobian(u)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: tuple[Tensor, Tensor]) -> None:
        _, jacobian = output
        ctx.mark_non_differentiable(jacobian)
        ctx.save_for_backward(jacobian)

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor, None]:
        (jacobian,) = ctx.saved_tensors
        return (gradients[0][..., None] * jacobian).sum(-2), None


@dataclass(frozen=True, repr=False)
class SklearnModel:
    """Fitted estimators, with what their cross-validation found.

    Attributes:
        scaling: The map between z and y, and the standardised u and v in which the other fields are.
        regressor: The estimators.
        u: The samples' inputs (n, n_z).
        misfit: The largest error at the samples (n_g,).
        slopes: How fast the error grew with the distance from the others, when each sample was held out (n, n_g).
        reach: The distance at which each sample's slopes were measured (n,).
    """

    scaling: Scaling
    regressor: _Regressor
    u: Tensor
    misfit: Tensor
    slopes: Tensor
    reach: Tensor

    def __repr__(self) -> str:
        return f"SklearnModel({self.regressor.estimators[0]!r}, {len(self.u)} samples)"

    def predict(self, z: Tensor) -> Tensor:
        u = self.scaling.inputs(z)
        if u.requires_grad:
            v, _ = _WithJacobian.apply(u, self.regressor)
        else:
            v = self.regressor(u)
        return self.scaling.outputs(v)

    def error_bound(self, z: Tensor) -> Tensor:
        """Return ε by the module's formula: (..., n_z) -> (..., n_g)."""
        u = self.scaling.inputs(z).reshape(-1, z.shape[-1])
        to_samples = distances(u, self.u)
        to_nearest = to_samples.amin(1, keepdim=True)
        weights = torch.softmax(-_WEIGHT_POWER * torch.log(to_samples + _LEAST_DISTANCE), 1)
        slope = weights @ self.slopes
        reach = weights @ self.reach[:, None]
        growth = (to_nearest / reach).clamp(min=1)
        epsilon = _SAFETY_FACTOR * (self.misfit + slope * to_nearest * growth) + _LEAST_EPSILON
        return (self.scaling.spread * epsilon).reshape(*z.shape[:-1], -1)
