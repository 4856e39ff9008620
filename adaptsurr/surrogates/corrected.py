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
    """ĝ = cheap + a `surrogate` of g − cheap. `cheap` is a function of one z, in torch or NumPy: (n_z,) -> (n_g,)."""

    cheap: Callable[[Tensor], Any]
    surrogate: Surrogate = GaussianProcess()

    @property
    def unit_free(self) -> bool | None:
        return getattr(self.surrogate, "unit_free", None)

    def cheap_values(self, z: Tensor, n_g: int) -> Tensor:
        return _values(self._function(), z, n_g)

    def on_scales(self, inputs: InputScales, outputs: OutputScales) -> Corrected:
        """`cheap` stays in the user's units. Of a logarithmic output, it is then the ratio to it that is fitted."""
        if not inputs.small.any() and not outputs.any_log:
            return self
        return replace(self, cheap=_OnScales(self._function(), inputs, outputs))

    def check_domain(self, domain: Tensor) -> None:
        self._function().on_last_axis(domain.mean(1))
        check_surrogate_on(self.surrogate, domain)

    def fit(self, z: Tensor, y: Tensor, domain: Tensor) -> CorrectedModel:
        return _fit(self.surrogate.fit, self._function(), z, y, domain)

    def _function(self) -> _Cheap:
        return self.cheap if isinstance(self.cheap, _OnScales) else EitherFunction("cheap", self.cheap)


@dataclass(frozen=True)
class _OnScales:
    cheap: _Cheap
    inputs: InputScales
    outputs: OutputScales

    def on_last_axis(self, scaled: Tensor) -> Tensor:
        return self.outputs.forward(self.cheap.on_last_axis(self.inputs.inverse(scaled)))

    __call__ = on_last_axis


_Cheap = EitherFunction | _OnScales


class CorrectedModel:
    """It can look ahead and warm-start if the model of the difference can."""

    def __init__(self, cheap: _Cheap, difference: Model) -> None:
        self._cheap, self._difference = cheap, CheckedModel(difference)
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


def _fit(fit: Callable[[Tensor, Tensor, Tensor], Model], cheap: _Cheap, z: Any, y: Any, domain: Any) -> CorrectedModel:
    z, y = as_float64(z, "z"), as_float64(y, "y")
    return CorrectedModel(cheap, fit(z, y - _values(cheap, z, y.shape[-1]), domain))


def _values(cheap: _Cheap, z: Tensor, n_g: int) -> Tensor:
    values = cheap.on_last_axis(z).detach()
    if values.shape[-1] != n_g or not torch.isfinite(values).all():
        raise InputError(f"cheap must return {n_g} finite values, as g does; got {values[0].tolist()}.")
    return values
