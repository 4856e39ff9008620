"""A cheap formula, plus a surrogate of what it misses."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from adaptsurr.basics.tensors import as_float64
from adaptsurr.derivatives.numpy_function import EitherFunction
from adaptsurr.errors import InputError
from adaptsurr.surrogates.gaussian_process import GaussianProcess
from adaptsurr.surrogates.interface import CheckedModel, LookAhead, Model, Surrogate, WarmStart, check_surrogate_on
from adaptsurr.surrogates.scales import InputScales, OutputScales


@dataclass(frozen=True)
class Corrected:
    """A cheap formula for g, plus a surrogate of the difference: ĝ = cheap + a fit of (g − cheap).

    It saves queries where the formula has the hard part of g. Its ε is that of the difference's surrogate.

    Attributes:
        cheap: A function of one z, in torch or NumPy and in the user's units: (n_z,) -> (n_g,).
        surrogate: The surrogate of the difference.

    Example:
        >>> import torch
        >>> surrogate = asr.Corrected(lambda z: torch.sin(25 * z), asr.Polynomial())
    """

    cheap: Callable[[Tensor], Any]
    surrogate: Surrogate = GaussianProcess()

    @property
    def unit_free(self) -> bool | None:
        """Whether the loop may choose the scales, which is up to the surrogate of the difference."""
        return getattr(self.surrogate, "unit_free", None)

    def check_domain(self, domain: Tensor) -> None:
        """Try `cheap` at the centre of the domain (n_z, 2), and let the surrogate check itself."""
        self._batched_cheap().on_last_axis(domain.mean(1))
        check_surrogate_on(self.surrogate, domain)

    def fit(self, z: Tensor, y: Tensor, domain: Tensor) -> CorrectedModel:
        """Fit the surrogate to y − cheap(z).

        Args:
            z: The inputs (n, n_z).
            y: The outputs (n, n_g).
            domain: The lower and upper end of each input (n_z, 2).

        Returns:
            The fitted model.

        Raises:
            InputError: If `cheap` does not return n_g finite values at each sample.
        """
        return _fit(self.surrogate.fit, self._batched_cheap(), z, y, domain)

    def cheap_values(self, z: Tensor, n_g: int) -> Tensor:
        """Return the checked values (n, n_g) of `cheap` at z (n, n_z)."""
        return _checked_values(self._batched_cheap(), z, n_g)

    def on_scales(self, inputs: InputScales, outputs: OutputScales) -> Corrected:
        """Return this surrogate for scaled samples. The user's formula is still called in the user's units.

        For a logarithmic output, it is then the logarithm of the ratio g / cheap that is fitted.
        """
        if not inputs.small.any() and not outputs.any_log:
            return self
        return replace(self, cheap=_OnScales(self._batched_cheap(), inputs, outputs))

    def _batched_cheap(self) -> _BatchedFunction:
        return self.cheap if isinstance(self.cheap, _OnScales) else EitherFunction("cheap", self.cheap)


@dataclass(frozen=True)
class _OnScales:
    """A formula in the user's units, as a function from scaled inputs to scaled outputs."""

    cheap: _BatchedFunction
    inputs: InputScales
    outputs: OutputScales

    def on_last_axis(self, scaled: Tensor) -> Tensor:
        z = self.inputs.inverse(scaled)
        return self.outputs.forward(self.cheap.on_last_axis(z))

    __call__ = on_last_axis


_BatchedFunction = EitherFunction | _OnScales  # `on_last_axis` maps (..., n_z) -> (..., n_g)


class CorrectedModel:
    """The cheap formula plus a model of the difference. It has `error_covariance` and `refit` if that model has."""

    def __init__(self, cheap: _BatchedFunction, difference: Model) -> None:
        self._cheap = cheap
        self._difference = CheckedModel(difference)
        if isinstance(difference, LookAhead):
            self.error_covariance = difference.error_covariance
        if isinstance(difference, WarmStart):
            self.refit = lambda z, y, domain: _fit(difference.refit, cheap, z, y, domain)

    def __repr__(self) -> str:
        return f"CorrectedModel({self._difference.model!r})"

    def predict(self, z: Tensor) -> Tensor:
        return self._cheap.on_last_axis(z) + self._difference.predict(z)

    def error_bound(self, z: Tensor) -> Tensor:
        return self._difference.error_bound(z)


def _fit(
    fit_difference: Callable[[Tensor, Tensor, Tensor], Model], cheap: _BatchedFunction, z: Any, y: Any, domain: Any
) -> CorrectedModel:
    """Fit y − cheap(z). A pickled model's `refit` refers to this function by its name."""
    z = as_float64(z, "z")
    y = as_float64(y, "y")
    difference = y - _checked_values(cheap, z, n_g=y.shape[-1])
    return CorrectedModel(cheap, fit_difference(z, difference, domain))


def _checked_values(cheap: _BatchedFunction, z: Tensor, n_g: int) -> Tensor:
    values = cheap.on_last_axis(z).detach()
    if values.shape[-1] != n_g or not torch.isfinite(values).all():
        raise InputError(f"cheap must return {n_g} finite values, as g does; got {values[0].tolist()}.")
    return values
