"""The contract that every surrogate must meet, as one check to run on your own."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from adaptsurr.basics.tensors import F64
from adaptsurr.errors import AdaptsurrError, InputError
from adaptsurr.surrogates.interface import CheckedModel, LookAhead, Surrogate

__all__ = ["check_surrogate"]

_Fit = Callable[[Tensor, Tensor, Tensor], CheckedModel]
_LINE = torch.tensor([[0.0, 1.0]], dtype=F64)
_SQUARE = _LINE.repeat(2, 1)


def check_surrogate(surrogate: Surrogate) -> None:
    """Fit to small, awkward sample sets with one or two inputs and outputs. Raises InputError with each fault."""

    def fit(z: Tensor, y: Tensor, domain: Tensor) -> CheckedModel:
        arguments = z.clone(), y.clone(), domain.clone()
        model = surrogate.fit(*arguments)
        _require(all(map(torch.equal, arguments, (z, y, domain))), "fit must not change its arguments")
        return CheckedModel(model, y.shape[1])

    faults = []
    for check in (
        _shapes,
        _jacobian,
        _epsilon_grows,
        _repeats,
        _degenerate_samples,
        _close_samples,
        _units,
        _look_ahead,
    ):
        try:
            check(fit)
        except Exception as error:
            reason = error if isinstance(error, AdaptsurrError) else f"{type(error).__name__}: {error}"
            faults.append(f"- {check.__doc__} {reason}")
    if faults:
        raise InputError("\n".join([f"{type(surrogate).__name__} breaks the surrogate contract:", *faults]))


def _shapes(fit: _Fit) -> None:
    """One point, a batch and a grid of points."""
    model, z = fit(_points(12), _smooth(_points(12)), _SQUARE), _points(6, seed=1)
    for method in (model.model.predict, model.model.error_bound):
        shape = tuple(method(z.reshape(2, 3, 2)).shape)
        _require(shape == (2, 3, 2), f"{method.__name__} must map (2, 3, n_z) to (2, 3, n_g); got {shape}")
    _same_singly(model, z)


def _jacobian(fit: _Fit) -> None:
    """The derivative exactly at a sample."""
    z = _points(12)
    model, point, steps = fit(z, _smooth(z), _SQUARE), z[3], 1e-4 * torch.eye(2, dtype=F64)
    try:
        jacobian = torch.autograd.functional.jacobian(model.predict, point, strict=True)
    except (RuntimeError, InputError):
        return  # it lives outside torch, and the analysis will use finite differences
    differences = (model.predict(point + steps) - model.predict(point - steps)).T / 2e-4
    agree = torch.allclose(jacobian, differences, atol=1e-3, rtol=1e-3)
    _require(agree, f"predict has the Jacobian {jacobian.tolist()}, but differences give {differences.tolist()}")


def _epsilon_grows(fit: _Fit) -> None:
    """Samples in one part of the domain."""
    z = _line(0, 0.3, 6)
    model = fit(z, torch.sin(9 * z), _LINE)
    near, far = model.error_bound(z).max(), model.error_bound(_LINE[:, 1:]).item()
    _require(
        far > 2 * near, f"error_bound must grow away from the samples; it is {near:.3g} at them and {far:.3g} far off"
    )


def _repeats(fit: _Fit) -> None:
    """Repeated inputs with different values."""
    z = torch.tensor([[0], [0.5], [0.5], [0.5 + 1e-12], [1]], dtype=F64)
    y = torch.tensor([[0], [0.9], [1.1], [1.0], [0.5]], dtype=F64)
    model = fit(z, y, _LINE)
    covered = ((model.finite_prediction(z) - y).abs() <= model.error_bound(z))[1:4].all()
    _require(covered, "error_bound must cover their spread")


def _degenerate_samples(fit: _Fit) -> None:
    """One sample, a constant g, and an input that never varies."""
    z, elsewhere = _points(5), _points(4, seed=1)
    fixed = torch.stack([z[:, 0], 0 * z[:, 1] + 0.5], 1)
    for inputs, outputs in ((z[:1], _smooth(z[:1])), (z, 0 * z + 3), (z, 0 * z), (fixed, _smooth(fixed))):
        model = fit(inputs, outputs, _SQUARE)
        model.finite_prediction(elsewhere)
        _require((model.error_bound(elsewhere) > 0).all(), "error_bound must not be zero away from the samples")


def _close_samples(fit: _Fit) -> None:
    """Fifty close samples without noise."""
    z = _line(0.45, 0.55, 50)
    _same_singly(fit(z, torch.exp(z), _LINE), _line(0.4, 0.6, 9))


def _units(fit: _Fit) -> None:
    """Inputs and outputs of very different sizes."""
    z, test = _points(20), _points(20, seed=1)
    inputs, outputs = torch.tensor([8e4, 0.3], dtype=F64), torch.tensor([1e4, 1e-4], dtype=F64)
    plain = fit(z, _smooth(z), _SQUARE).finite_prediction(test)
    scaled = fit(z * inputs, _smooth(z) * outputs, _SQUARE * inputs[:, None]).finite_prediction(test * inputs) / outputs
    errors = [(values - _smooth(test)).abs().amax(0) for values in (plain, scaled)]
    _require((errors[1] <= 2 * errors[0] + 1e-3).all(), "the accuracy of predict must not depend on the units")


def _look_ahead(fit: _Fit) -> None:
    """The optional look-ahead."""
    model, z = fit(_points(8), _smooth(_points(8)), _SQUARE), _points(5, seed=1)
    if isinstance(model.model, LookAhead):
        covariance = model.model.error_covariance(z)
        _require(covariance.shape == (2, 5, 5), f"error_covariance must be (n_g, n, n); got {tuple(covariance.shape)}")
        agree = torch.allclose(covariance.diagonal(dim1=1, dim2=2).T.sqrt(), model.error_bound(z), rtol=1e-2, atol=1e-9)
        _require(agree, "error_covariance must have error_bound² on its diagonal")


def _same_singly(model: CheckedModel, z: Tensor) -> None:
    for name, method, rtol in (("predict", model.finite_prediction, 1e-6), ("error_bound", model.error_bound, 1e-2)):
        agree = torch.allclose(torch.stack([method(point) for point in z]), method(z), rtol=rtol, atol=1e-10)
        _require(agree, f"{name} must give the same for a point alone as in a batch")


def _points(n: int, seed: int = 0) -> Tensor:
    return torch.rand(n, 2, dtype=F64, generator=torch.Generator().manual_seed(seed))


def _line(low: float, high: float, n: int) -> Tensor:
    return torch.linspace(low, high, n, dtype=F64)[:, None]


def _smooth(z: Tensor) -> Tensor:
    return torch.stack([2 + z[:, 0] * z[:, 1], torch.sin(3 * z[:, 0]) + z[:, 1]], 1)


def _require(condition: bool | Tensor, rule: str) -> None:
    if not condition:
        raise InputError(f"{rule}.")
