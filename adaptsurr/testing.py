"""The contract that every surrogate must meet, as one check to run on your own.

Each case fits the surrogate to a small, awkward set of samples, of a kind that the refinement loop really produces.
"""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from adaptsurr.basics.tensors import F64
from adaptsurr.errors import AdaptsurrError, InputError
from adaptsurr.surrogates.interface import CheckedModel, LookAhead, Surrogate

__all__ = ["check_surrogate"]

_Fit = Callable[[Tensor, Tensor, Tensor], CheckedModel]  # from z, y and the domain
_UNIT_INTERVAL = torch.tensor([[0.0, 1.0]], dtype=F64)
_UNIT_SQUARE = _UNIT_INTERVAL.repeat(2, 1)

# The tolerances are loose, since they are to catch a mistake, and not a surrogate that is only less accurate.
_DIFFERENCE_STEP = 1e-4  # a smaller one magnifies the model's rounding, and a larger one feels its curvature
_JACOBIAN_TOLERANCE = 1e-3  # both relative and absolute
_PREDICTION_RTOL = 1e-6
_EPSILON_RTOL = 1e-2  # ε near the samples may be a small difference of large numbers, with few correct digits
_BATCH_ATOL = 1e-10
_COVARIANCE_ATOL = 1e-9
_LEAST_EPSILON_GROWTH = 2  # from the samples to a point far from them
_MOST_ERROR_GROWTH = 2  # when only the units change
_NEGLIGIBLE_ERROR = 1e-3  # in outputs of order one. Errors below it are not compared


def check_surrogate(surrogate: Surrogate) -> None:
    """Check that a surrogate meets the contract, on small, awkward sample sets with one or two inputs and outputs.

    Args:
        surrogate: An object whose `fit(z, y, domain)` returns a model with `predict` and `error_bound`.

    Raises:
        InputError: With a line for each case that the surrogate fails.

    Example:
        >>> asr.testing.check_surrogate(asr.Polynomial())
    """

    def fit(z: Tensor, y: Tensor, domain: Tensor) -> CheckedModel:
        originals = (z, y, domain)
        copies = [argument.clone() for argument in originals]
        model = surrogate.fit(*copies)
        _require(all(map(torch.equal, copies, originals)), "fit must not change its arguments")
        return CheckedModel(model, y.shape[1])

    faults = []
    for description, check in _CASES.items():
        try:
            check(fit)
        except AdaptsurrError as error:
            faults.append(f"- {description} {error}")
        except Exception as error:
            faults.append(f"- {description} {type(error).__name__}: {error}")
    if faults:
        raise InputError("\n".join([f"{type(surrogate).__name__} breaks the surrogate contract:", *faults]))


def _check_shapes(fit: _Fit) -> None:
    checked = _fit_smooth_function(fit, _random_points(12))
    z = _random_points(6, seed=1)
    grid = z.reshape(2, 3, 2)
    for method in (checked.model.predict, checked.model.error_bound):
        shape = tuple(method(grid).shape)
        _require(shape == (2, 3, 2), f"{method.__name__} must map (2, 3, n_z) to (2, 3, n_g); got {shape}")
    _require_same_alone_as_in_batch(checked, z)


def _check_jacobian_at_a_sample(fit: _Fit) -> None:
    """Compare autograd with central differences at a sample, where a distance is zero and its root has no slope."""
    z = _random_points(12)
    model = _fit_smooth_function(fit, z)
    point = z[3]
    try:
        jacobian = torch.autograd.functional.jacobian(model.predict, point, strict=True)
    except (RuntimeError, InputError):
        return  # the model lives outside torch, and the analysis will use finite differences
    steps = _DIFFERENCE_STEP * torch.eye(2, dtype=F64)
    differences = (model.predict(point + steps) - model.predict(point - steps)).T / (2 * _DIFFERENCE_STEP)
    agree = torch.allclose(jacobian, differences, atol=_JACOBIAN_TOLERANCE, rtol=_JACOBIAN_TOLERANCE)
    _require(agree, f"predict has the Jacobian {jacobian.tolist()}, but differences give {differences.tolist()}")


def _check_epsilon_grows(fit: _Fit) -> None:
    z = _even_points(0, 0.3, count=6)
    model = fit(z, torch.sin(9 * z), _UNIT_INTERVAL)
    far_end = _UNIT_INTERVAL[:, 1:]
    near = model.error_bound(z).max()
    far = model.error_bound(far_end).item()
    _require(
        far > _LEAST_EPSILON_GROWTH * near,
        f"error_bound must grow away from the samples; it is {near:.3g} at them and {far:.3g} far off",
    )


def _check_repeated_inputs(fit: _Fit) -> None:
    z = torch.tensor([[0], [0.5], [0.5], [0.5 + 1e-12], [1]], dtype=F64)
    y = torch.tensor([[0], [0.9], [1.1], [1.0], [0.5]], dtype=F64)
    repeats = slice(1, 4)
    model = fit(z, y, _UNIT_INTERVAL)
    is_covered = (model.finite_prediction(z) - y).abs() <= model.error_bound(z)
    _require(is_covered[repeats].all(), "error_bound must cover their spread")


def _check_degenerate_samples(fit: _Fit) -> None:
    z = _random_points(5)
    z_with_fixed_input = z.clone()
    z_with_fixed_input[:, 1] = 0.5
    sample_sets = [
        (z[:1], _smooth_function(z[:1])),
        (z, torch.full_like(z, 3)),
        (z, torch.zeros_like(z)),
        (z_with_fixed_input, _smooth_function(z_with_fixed_input)),
    ]
    elsewhere = _random_points(4, seed=1)
    for inputs, outputs in sample_sets:
        model = fit(inputs, outputs, _UNIT_SQUARE)
        model.finite_prediction(elsewhere)  # raises if it is not finite
        _require((model.error_bound(elsewhere) > 0).all(), "error_bound must not be zero away from the samples")


def _check_close_samples(fit: _Fit) -> None:
    """Make the fit ill-conditioned, so that rounding could depend on the batch."""
    z = _even_points(0.45, 0.55, count=50)
    model = fit(z, torch.exp(z), _UNIT_INTERVAL)
    _require_same_alone_as_in_batch(model, _even_points(0.4, 0.6, count=9))


def _check_units(fit: _Fit) -> None:
    z = _random_points(20)
    test_points = _random_points(20, seed=1)
    input_units = torch.tensor([8e4, 0.3], dtype=F64)
    output_units = torch.tensor([1e4, 1e-4], dtype=F64)

    plain_prediction = _fit_smooth_function(fit, z).finite_prediction(test_points)
    rescaled = fit(z * input_units, _smooth_function(z) * output_units, _UNIT_SQUARE * input_units[:, None])
    rescaled_prediction = rescaled.finite_prediction(test_points * input_units) / output_units

    exact = _smooth_function(test_points)
    plain_error = (plain_prediction - exact).abs().amax(0)
    rescaled_error = (rescaled_prediction - exact).abs().amax(0)
    is_as_accurate = rescaled_error <= _MOST_ERROR_GROWTH * plain_error + _NEGLIGIBLE_ERROR
    _require(is_as_accurate.all(), "the accuracy of predict must not depend on the units")


def _check_look_ahead(fit: _Fit) -> None:
    checked = _fit_smooth_function(fit, _random_points(8))
    if not isinstance(checked.model, LookAhead):
        return
    z = _random_points(5, seed=1)
    covariance = checked.model.error_covariance(z)
    _require(covariance.shape == (2, 5, 5), f"error_covariance must be (n_g, n, n); got {tuple(covariance.shape)}")
    deviations = covariance.diagonal(dim1=1, dim2=2).T.sqrt()
    agree = torch.allclose(deviations, checked.error_bound(z), rtol=_EPSILON_RTOL, atol=_COVARIANCE_ATOL)
    _require(agree, "error_covariance must have error_bound² on its diagonal")


# Each case, by the words that introduce its fault.
_CASES: dict[str, Callable[[_Fit], None]] = {
    "One point, a batch and a grid of points.": _check_shapes,
    "The derivative exactly at a sample.": _check_jacobian_at_a_sample,
    "Samples in one part of the domain.": _check_epsilon_grows,
    "Repeated inputs with different values.": _check_repeated_inputs,
    "One sample, a constant g, and an input that never varies.": _check_degenerate_samples,
    "Fifty close samples without noise.": _check_close_samples,
    "Inputs and outputs of very different sizes.": _check_units,
    "The optional look-ahead.": _check_look_ahead,
}


def _require_same_alone_as_in_batch(model: CheckedModel, z: Tensor) -> None:
    methods = [
        ("predict", model.finite_prediction, _PREDICTION_RTOL),
        ("error_bound", model.error_bound, _EPSILON_RTOL),
    ]
    for name, method, rtol in methods:
        one_by_one = torch.stack([method(point) for point in z])
        agree = torch.allclose(one_by_one, method(z), rtol=rtol, atol=_BATCH_ATOL)
        _require(agree, f"{name} must give the same for a point alone as in a batch")


def _require(condition: bool | Tensor, rule: str) -> None:
    if not condition:
        raise InputError(f"{rule}.")


def _random_points(count: int, seed: int = 0) -> Tensor:
    """Return points (count, 2) in the unit square."""
    return torch.rand(count, 2, dtype=F64, generator=torch.Generator().manual_seed(seed))


def _even_points(low: float, high: float, count: int) -> Tensor:
    """Return evenly spaced points (count, 1)."""
    return torch.linspace(low, high, count, dtype=F64)[:, None]


def _smooth_function(z: Tensor) -> Tensor:
    """Map two inputs to two outputs of order one."""
    return torch.stack([2 + z[:, 0] * z[:, 1], torch.sin(3 * z[:, 0]) + z[:, 1]], 1)


def _fit_smooth_function(fit: _Fit, z: Tensor) -> CheckedModel:
    return fit(z, _smooth_function(z), _UNIT_SQUARE)
