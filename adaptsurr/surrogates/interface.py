"""What the analysis and the loop need from a surrogate."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from typing import Any, Protocol, runtime_checkable

import torch
from torch import Tensor

from adaptsurr.basics.tensors import F64
from adaptsurr.derivatives.numpy_function import EitherFunction
from adaptsurr.errors import AdaptsurrError, InputError

BLOCK = 4096  # points per call of a model, whose memory grows with points times samples


@runtime_checkable
class Model(Protocol):
    """An approximation ĝ of g with a pointwise error bound. Both methods map (..., n_z) -> (..., n_g)."""

    def predict(self, z: Tensor) -> Tensor:
        """ĝ(z)."""

    def error_bound(self, z: Tensor) -> Tensor:
        """ε(z) ≥ |ĝ(z) − g(z)|."""


@runtime_checkable
class Surrogate(Protocol):
    """A recipe that turns samples of g into a model."""

    def fit(self, z: Tensor, y: Tensor, domain: Tensor) -> Model:
        """Fit to inputs (n, n_z) and outputs (n, n_g), for use on the box `domain` (n_z, 2)."""


@runtime_checkable
class LookAhead(Protocol):
    """A model that can say how far a query would lower ε, before its value is known."""

    def error_covariance(self, z: Tensor) -> Tensor:
        """The Gaussian covariance of the errors at z, scaled so that its diagonal is ε²: (n, n_z) -> (n_g, n, n)."""


@runtime_checkable
class WarmStart(Protocol):
    """A model from which the next round's fit can start."""

    def refit(self, z: Tensor, y: Tensor, domain: Tensor) -> Model:
        """Like `Surrogate.fit`. It leaves this model as it is."""


@runtime_checkable
class Banded(Protocol):
    """A model that knows the shape of its band of error better than ĝ ± ε says."""

    def towards_edge(self, z: Tensor, s: Tensor) -> tuple[Tensor, Tensor]:
        """(a, b) with which a·ĝ(z) + b lies the share s, from −1 to 1, of the way to the band's edge."""

    def piece(self, z: Tensor) -> Tensor | None:
        """The number of the smooth piece of ĝ that each z is in: (..., n_z) -> (...). None if ĝ never jumps."""


@runtime_checkable
class SelfChecking(Protocol):
    """A surrogate that can find its own bad settings before a query is spent."""

    def check_domain(self, domain: Tensor) -> None:
        """Raise InputError if `fit` could not work on this domain."""


def value_and_slopes(model: Model, z: Tensor) -> tuple[Tensor, Tensor] | None:
    """ĝ (m, n_g) and ĝ_z (m, n_g, n_z) at z (m, n_z), from a model that has them in closed form. Otherwise None."""
    closed_form = getattr(model, "value_and_slopes", None)
    return closed_form(z.detach()) if closed_form else None


def points_per_call(model: Model) -> int:
    """A model that works in blocks of its own may take more than BLOCK."""
    return getattr(model, "points_per_call", BLOCK)


def _has_methods(model: Any, *names: str) -> bool:
    """What `isinstance` with a protocol tests. That takes longer than a prediction, before Python 3.12."""
    return all(getattr(model, name, None) is not None for name in names)


class Approximation:
    """A model made of two functions of one z, in torch or NumPy: (n_z,) -> (n_g,)."""

    def __init__(self, predict: Callable[[Tensor], Any], error_bound: Callable[[Tensor], Any]) -> None:
        self._predict = EitherFunction("predict", predict)
        self._error_bound = EitherFunction("error_bound", error_bound)

    def predict(self, z: Tensor) -> Tensor:
        return self._predict.on_last_axis(z)

    def error_bound(self, z: Tensor) -> Tensor:
        """One number from the user's function stands for every output."""
        epsilon = self._error_bound.on_last_axis(z)
        if epsilon.shape[-1] > 1:
            return epsilon
        n_g = self._predict.on_last_axis(z.reshape(-1, z.shape[-1])[0]).numel()
        return epsilon.expand(*epsilon.shape[:-1], n_g)


def check_surrogate_on(surrogate: Surrogate, domain: Tensor) -> None:
    if isinstance(surrogate, type) or not isinstance(surrogate, Surrogate):
        raise InputError(
            f"surrogate must be an object with fit(z, y, domain), such as GaussianProcess(); got {surrogate!r:.100}."
        )
    if hasattr(surrogate, "get_params") and "domain" not in inspect.signature(surrogate.fit).parameters:
        raise InputError(f"{type(surrogate).__name__} is a scikit-learn estimator. Wrap it in SklearnRegressor(...).")
    if isinstance(surrogate, SelfChecking):
        surrogate.check_domain(domain)


class CheckedModel:
    """Holds a model to its contract, with errors that name its class and method."""

    def __init__(self, model: Model, n_g: int | None = None) -> None:
        if not _has_methods(model, "predict", "error_bound"):
            hint = " Call its fit(z, y, domain) first." if isinstance(model, Surrogate) else ""
            raise InputError(f"{type(model).__name__} is not a model: it needs predict and error_bound.{hint}")
        self.model = model
        self.n_g = n_g

    def predict(self, z: Tensor) -> Tensor:
        # Not checked for NaN here: the solver tries states that it then rejects.
        return self._call("predict", z)

    def finite_prediction(self, z: Tensor) -> Tensor:
        value = self.predict(z).detach()
        self._require(value.isfinite(), "predict", "finite", value, z)
        return value

    def error_bound(self, z: Tensor) -> Tensor:
        epsilon = self._call("error_bound", z).detach()
        self._require((epsilon >= 0) & (epsilon < torch.inf), "error_bound", "finite and not negative", epsilon, z)
        return epsilon

    def _call(self, method: str, z: Tensor) -> Tensor:
        if z.dim() > 2:
            return self._call(method, z.reshape(-1, z.shape[-1])).reshape(*z.shape[:-1], -1)
        if z.dim() == 2 and len(z) > BLOCK and len(z) > (size := points_per_call(self.model)):
            return torch.cat([self._call(method, block) for block in z.split(size)])
        try:
            value = torch.as_tensor(getattr(self.model, method)(z), dtype=F64)
        except AdaptsurrError:
            raise
        except Exception as error:
            raise InputError(
                f"{self._name(method)} raised {type(error).__name__} on z of shape {tuple(z.shape)}: {error}"
            ) from error
        if self.n_g is None and value.dim() == z.dim():
            self.n_g = value.shape[-1]
        if value.shape != (*z.shape[:-1], self.n_g):
            raise InputError(
                f"{self._name(method)} must map (..., n_z) to (..., n_g): for z of shape {tuple(z.shape)}, "
                f"expected {(*z.shape[:-1], self.n_g or 'n_g')}, got {tuple(value.shape)}."
            )
        return value

    def _require(self, valid: Tensor, method: str, rule: str, value: Tensor, z: Tensor) -> None:
        if not valid.all():
            *point, output = (~valid).nonzero()[0].tolist()
            raise InputError(
                f"{self._name(method)} must be {rule}; got {value[(*point, output)].item()} for output {output} "
                f"at z = {z[tuple(point)].tolist()}."
            )

    def _name(self, method: str) -> str:
        return f"{type(self.model).__name__}.{method}"
