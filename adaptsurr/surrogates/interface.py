"""What the analysis and the loop need from a surrogate, and the checks that hold one to it.

A `Surrogate` is a recipe, and its `fit` returns a `Model`. The other protocols are optional abilities.
"""

from __future__ import annotations

import inspect
from collections.abc import Callable
from typing import Any, Protocol, runtime_checkable

import torch
from torch import Tensor

from adaptsurr.basics.tensors import F64
from adaptsurr.derivatives.numpy_function import EitherFunction
from adaptsurr.errors import AdaptsurrError, InputError

DEFAULT_POINTS_PER_CALL = 4096  # of a model, whose memory grows with the points times the samples


@runtime_checkable
class Model(Protocol):
    """An approximation ĝ of g with a pointwise error bound ε. Any object with these two methods is one."""

    def predict(self, z: Tensor) -> Tensor:
        """Evaluate the approximation.

        Args:
            z: The inputs (..., n_z), in float64.

        Returns:
            ĝ(z), of shape (..., n_g).
        """

    def error_bound(self, z: Tensor) -> Tensor:
        """Bound the approximation's error.

        Args:
            z: The inputs (..., n_z), in float64.

        Returns:
            ε(z) ≥ |ĝ(z) − g(z)|, finite and of shape (..., n_g).
        """


@runtime_checkable
class Surrogate(Protocol):
    """A recipe that turns samples of g into a `Model`. Any object with this method is one."""

    def fit(self, z: Tensor, y: Tensor, domain: Tensor) -> Model:
        """Fit a model to samples.

        Args:
            z: The inputs (n, n_z).
            y: The outputs (n, n_g).
            domain: The lower and upper end of each input (n_z, 2), between which the model will be used.

        Returns:
            A model whose ε grows away from the samples. Its overall size may be off, since the loop widens it.
        """


@runtime_checkable
class LookAhead(Protocol):
    """A model that can say how far a query would lower ε, before its value is known."""

    def error_covariance(self, z: Tensor) -> Tensor:
        """Give the Gaussian covariance of the model's errors.

        Args:
            z: The points (m, n_z).

        Returns:
            A matrix for each output (n_g, m, m), scaled so that its diagonal is ε².
        """


@runtime_checkable
class WarmStart(Protocol):
    """A model from which the next round's fit can start."""

    def refit(self, z: Tensor, y: Tensor, domain: Tensor) -> Model:
        """Return a new model, as `Surrogate.fit` does, and leave this one as it is."""


@runtime_checkable
class Banded(Protocol):
    """A model that knows the shape of its band of error better than ĝ ± ε says."""

    def perturbation(self, z: Tensor, s: Tensor) -> tuple[Tensor, Tensor]:
        """Return the gain and shift with which gain · ĝ(z) + shift lies the share s of the way to the band's edge.

        s (..., n_g) runs from −1, for the lower edge, to 1, for the upper one.
        """

    def piece(self, z: Tensor) -> Tensor | None:
        """Return the index (...) of the smooth piece of ĝ that each z (..., n_z) is in, or None if ĝ never jumps."""


@runtime_checkable
class SelfChecking(Protocol):
    """A surrogate that can find its own bad settings before a query is spent."""

    def check_domain(self, domain: Tensor) -> None:
        """Raise InputError if `fit` could not work on this domain."""


def value_and_slopes(model: Model, z: Tensor) -> tuple[Tensor, Tensor] | None:
    """Return ĝ (m, n_g) and ĝ_z (m, n_g, n_z) at z (m, n_z), or None if the model has no closed form for them."""
    closed_form = getattr(model, "value_and_slopes", None)
    return closed_form(z.detach()) if closed_form else None


def points_per_call(model: Model) -> int:
    """Return how many points the model may be given at once. One that works in blocks of its own can take more."""
    return getattr(model, "points_per_call", DEFAULT_POINTS_PER_CALL)


def check_surrogate_on(surrogate: Surrogate, domain: Tensor) -> None:
    """Raise InputError if this is no surrogate, or if it finds that it cannot work on the domain (n_z, 2)."""
    if isinstance(surrogate, type) or not isinstance(surrogate, Surrogate):
        raise InputError(
            f"surrogate must be an object with fit(z, y, domain), such as GaussianProcess(); got {surrogate!r:.100}."
        )
    if hasattr(surrogate, "get_params") and "domain" not in inspect.signature(surrogate.fit).parameters:
        raise InputError(f"{type(surrogate).__name__} is a scikit-learn estimator. Wrap it in SklearnRegressor(...).")
    if isinstance(surrogate, SelfChecking):
        surrogate.check_domain(domain)


class Approximation:
    """A `Model` that is made of two functions of one z, in torch or NumPy.

    Args:
        predict: ĝ, which maps (n_z,) -> (n_g,).
        error_bound: ε, which maps (n_z,) -> (n_g,). One number stands for every output.

    Example:
        >>> import torch
        >>> sine = asr.Approximation(predict=lambda z: z, error_bound=lambda z: z.abs() ** 3 / 6)
        >>> sine.error_bound(torch.zeros(5, 1, dtype=torch.float64)).shape
        torch.Size([5, 1])
    """

    def __init__(self, predict: Callable[[Tensor], Any], error_bound: Callable[[Tensor], Any]) -> None:
        self._predict = EitherFunction("predict", predict)
        self._error_bound = EitherFunction("error_bound", error_bound)

    def predict(self, z: Tensor) -> Tensor:
        """Return ĝ at each point: (..., n_z) -> (..., n_g)."""
        return self._predict.on_last_axis(z)

    def error_bound(self, z: Tensor) -> Tensor:
        """Return ε at each point: (..., n_z) -> (..., n_g)."""
        epsilon = self._error_bound.on_last_axis(z)
        if epsilon.shape[-1] > 1:
            return epsilon
        # One number stands for every output, and only a prediction shows how many there are.
        first_point = z.reshape(-1, z.shape[-1])[0]
        n_g = self._predict.on_last_axis(first_point).numel()
        return epsilon.expand(*epsilon.shape[:-1], n_g)


class CheckedModel:
    """Calls a model in blocks and holds it to its contract, with errors that name its class and method.

    Attributes:
        model: The model.
        n_g: Its number of outputs. If that is not given, it is taken from the first call.
    """

    def __init__(self, model: Model, n_g: int | None = None) -> None:
        if not _is_model(model):
            hint = " Call its fit(z, y, domain) first." if isinstance(model, Surrogate) else ""
            raise InputError(f"{type(model).__name__} is not a model: it needs predict and error_bound.{hint}")
        self.model = model
        self.n_g = n_g

    def predict(self, z: Tensor) -> Tensor:
        """Return ĝ. It may be NaN, since a solver tries states that it then rejects."""
        return self._call("predict", z)

    def finite_prediction(self, z: Tensor) -> Tensor:
        """Return ĝ without a gradient, and raise InputError unless it is finite."""
        g = self.predict(z).detach()
        self._require(g.isfinite(), method="predict", rule="finite", values=g, z=z)
        return g

    def error_bound(self, z: Tensor) -> Tensor:
        """Return ε without a gradient, and raise InputError unless it is finite and not negative."""
        epsilon = self._call("error_bound", z).detach()
        valid = (epsilon >= 0) & (epsilon < torch.inf)
        self._require(valid, method="error_bound", rule="finite and not negative", values=epsilon, z=z)
        return epsilon

    def _call(self, method: str, z: Tensor) -> Tensor:
        """Call a method at z (..., n_z). The model itself gets one point, or a list of them.

        A list that is longer than DEFAULT_POINTS_PER_CALL is cut into blocks of the model's `points_per_call`.
        """
        if z.dim() > 2:
            return self._call(method, z.reshape(-1, z.shape[-1])).reshape(*z.shape[:-1], -1)
        if z.dim() == 2 and len(z) > DEFAULT_POINTS_PER_CALL:
            block_size = points_per_call(self.model)
            if len(z) > block_size:
                return torch.cat([self._call(method, block) for block in z.split(block_size)])
        try:
            values = torch.as_tensor(getattr(self.model, method)(z), dtype=F64)
        except AdaptsurrError:
            raise
        except Exception as error:
            raise InputError(
                f"{self._name(method)} raised {type(error).__name__} on z of shape {tuple(z.shape)}: {error}"
            ) from error
        if self.n_g is None and values.dim() == z.dim():
            self.n_g = values.shape[-1]
        if values.shape != (*z.shape[:-1], self.n_g):
            raise InputError(
                f"{self._name(method)} must map (..., n_z) to (..., n_g): for z of shape {tuple(z.shape)}, "
                f"expected {(*z.shape[:-1], self.n_g or 'n_g')}, got {tuple(values.shape)}."
            )
        return values

    def _require(self, valid: Tensor, *, method: str, rule: str, values: Tensor, z: Tensor) -> None:
        """Raise InputError for the first of the values that is not valid, if there is one."""
        if not valid.all():
            *point, output = (~valid).nonzero()[0].tolist()
            raise InputError(
                f"{self._name(method)} must be {rule}; got {values[(*point, output)].item()} for output {output} "
                f"at z = {z[tuple(point)].tolist()}."
            )

    def _name(self, method: str) -> str:
        return f"{type(self.model).__name__}.{method}"


def _is_model(candidate: Any) -> bool:
    """Test what `isinstance(candidate, Model)` does, which takes longer than a prediction before Python 3.12."""
    return all(getattr(candidate, method, None) is not None for method in ("predict", "error_bound"))
