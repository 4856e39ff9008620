"""Each model's `predict` and `error_bound` once more, as a graph.

The tests hold the two forms equal, for finite inputs at which nothing overflows. Elsewhere they may differ, since the
graph has no counterpart to the models' `nan_to_num`.

The models' own modules explain the methods. Here z is a batch of m points in the model's units, u is z after the
model's input scaling, v is ĝ before its output scaling, and n is the number of samples. In an einsum, d runs
over the inputs, g the outputs, k the M features, h the hidden units, and r a root's columns or a posterior's
directions.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import reduce, singledispatch
from operator import add, mul
from typing import Any, NamedTuple

import numpy as np
import torch

from adaptsurr.errors import InputError
from adaptsurr.fitting.calibrated_model import EPSILON_FLOOR, LARGEST_EPSILON, CalibratedModel
from adaptsurr.fitting.coverage import FULL_JUMP_DISTANCE, KINK_SLOPE
from adaptsurr.fitting.pieces import BESIDE_SHARE, SHIELD_COSINE, PiecewiseModel
from adaptsurr.interop.onnx.graph import Value
from adaptsurr.surrogates.gp_model import GaussianProcessModel, StationaryCorrelation, trend
from adaptsurr.surrogates.kernel_profiles import SQUARED_DISTANCE_FLOOR
from adaptsurr.surrogates.linear_posterior import SIGMAS, LinearPosterior
from adaptsurr.surrogates.neural_network import BIAS_INPUT, NeuralNetworkModel
from adaptsurr.surrogates.polynomial import CLAMPED_FROM, PolynomialModel
from adaptsurr.surrogates.scales import LARGEST_LOG_ERROR, InputScales, OutputScales
from adaptsurr.surrogates.scaling import Scaling

_EXPM1_SERIES_BELOW = 1e-5  # about where two terms of the series become more accurate than exp(x) − 1


class ValueAndEpsilon(NamedTuple):
    """A model's ĝ and ε, each (m, n_g)."""

    value: Value
    epsilon: Value


@singledispatch
def value_and_epsilon(model: Any, z: Value) -> ValueAndEpsilon:
    """Return a model's ĝ and ε at the points z (m, n_z). Each kind of model registers its formula below."""
    raise InputError(
        f"{type(model).__name__} cannot be exported. ONNX is for a fitted GaussianProcess with its default kernels, "
        "a Polynomial or a NeuralNetwork. Run again on the same store with one of those."
    )


@value_and_epsilon.register
def _gaussian_process(model: GaussianProcessModel, z: Value) -> ValueAndEpsilon:
    """Kriging with an unknown mean. With R Rᵀ = C⁻¹, the variance is k(u, u) − |Rᵀk|² + (1 − 1ᵀC⁻¹k)² / 1ᵀC⁻¹1."""
    kernel = model.correlation
    if not isinstance(kernel, StationaryCorrelation):
        return value_and_epsilon(kernel, z)  # which refuses the user's kernel by its name
    n_z = model.u.shape[1]
    u = _scaled_inputs(model.scaling, z)
    k = _stationary_correlations(kernel, u, model.u)  # (m, n, n_g)
    k = k + trend(u.einsum("md,nd->mn", model.u).unsqueeze(2), n_z, kernel.degree)
    v = k.einsum("mng,ng->mg", model.weights) + model.constant

    whitened_k = k.einsum("mng,gnr->mgr", model.root)
    whitened_ones = model.root.sum(1)
    error_of_mean = (1 - (whitened_k * whitened_ones).sum()) / whitened_ones.norm(dim=1)
    prior_variance = 1 + trend(u.square().sum().unsqueeze(1), n_z, kernel.degree)
    variance = prior_variance - whitened_k.square().sum() + error_of_mean.square()
    epsilon = (variance.at_least(0) + model.nugget).sqrt() * model.size
    return ValueAndEpsilon(_unscaled_outputs(model.scaling, v), epsilon)


def _stationary_correlations(kernel: StationaryCorrelation, u: Value, samples: torch.Tensor) -> Value:
    """Return each output's Matérn or rational quadratic kernel between u and the samples (m, n, n_g)."""
    metric, is_matern, quadratic_coefficient = kernel.constants
    r_squared = (u.unsqueeze(1) - samples).square().einsum("mnd,dg->mng", metric)
    rational_quadratic = 1 / (1 + r_squared).square()
    if is_matern is None:
        return rational_quadratic
    r = (r_squared + SQUARED_DISTANCE_FLOOR).sqrt()
    matern = (1 + r + r_squared * quadratic_coefficient) * (-r).exp()
    return matern.where(is_matern, rational_quadratic)


@value_and_epsilon.register
def _polynomial(model: PolynomialModel, z: Value) -> ValueAndEpsilon:
    u = _scaled_inputs(model.scaling, z)
    basis = _chebyshev_basis(u.clamp(-CLAMPED_FROM, CLAMPED_FROM), model.degrees)
    v = basis.einsum("mk,kg->mg", model.coefficients) + model.constant
    distance_outside = (u.abs() - 1).at_least(0).norm().unsqueeze(1)
    epsilon = _posterior_epsilon(model.posterior, basis.unsqueeze(1) * model.scales) + distance_outside
    return ValueAndEpsilon(_unscaled_outputs(model.scaling, v), epsilon * model.scaling.spread)


def _chebyshev_basis(u: Value, degrees: torch.Tensor) -> Value:
    """Return the products of Chebyshev polynomials (m, M) with these degrees (M, n_z), by T₊ = 2u T − T₋."""
    n_z = degrees.shape[1]
    ones = 0 * u + 1  # in the shape of u, which is known only when the graph runs
    polynomials = [ones, u]
    for _ in range(int(degrees.max()) - 1):
        polynomials.append(2 * u * polynomials[-1] - polynomials[-2])
    table = u.graph.apply("Concat", *polynomials, axis=1)  # column d · n_z + i has degree d in input i
    factors = [table.apply("Gather", degrees[:, i] * n_z + i, axis=1) for i in range(n_z)]
    return reduce(mul, factors)


@value_and_epsilon.register
def _neural_network(model: NeuralNetworkModel, z: Value) -> ValueAndEpsilon:
    """One hidden layer of H units for each output. The features for ε are the derivatives by all the weights."""
    u = _scaled_inputs(model.scaling, z)
    weights = model.hidden[..., :-1]
    biases = model.hidden[..., -1]
    units = (u.einsum("md,ghd->mgh", weights) + biases).tanh()  # (m, n_g, H)
    v = (units * model.output).sum() + model.constant

    one_more_column = np.array([0, 0, 0, 1])  # Pad takes the counts before each axis, then those after each
    u_and_bias = u.apply("Pad", one_more_column, BIAS_INPUT).unsqueeze(1).unsqueeze(1)
    by_hidden_weights = ((1 - units.square()) * model.leverage).unsqueeze(3) * u_and_bias  # (m, n_g, H, n_z + 1)
    flat_shape = np.array([-1, len(model.hidden), model.hidden[0].numel()])
    by_output_weights = units * model.scales
    features = by_output_weights.apply("Concat", by_hidden_weights.apply("Reshape", flat_shape), axis=2)
    epsilon = _posterior_epsilon(model.posterior, features)
    return ValueAndEpsilon(_unscaled_outputs(model.scaling, v), epsilon * model.scaling.spread)


def _posterior_epsilon(posterior: LinearPosterior, features: Value) -> Value:
    """Return ε (m, n_g) of a model that is linear in its M weights, from its features (m, n_g, M)."""
    centred = features - posterior.centre
    explained = centred.einsum("mgk,grk->mgr", posterior.directions) * posterior.explained
    unexplained = centred - explained.einsum("mgr,grk->mgk", posterior.directions)
    variance = (unexplained.square().sum() + posterior.nugget) * posterior.variance
    return SIGMAS * variance.sqrt()


def _scaled_inputs(scaling: Scaling, z: Value) -> Value:
    return (z - scaling.centre) / scaling.width


def _unscaled_outputs(scaling: Scaling, v: Value) -> Value:
    return v * scaling.spread + scaling.mean


@value_and_epsilon.register
def _piecewise(model: PiecewiseModel, z: Value) -> ValueAndEpsilon:
    """Each point takes the model of its nearest sample. A graph cannot branch by point, so it evaluates them all."""
    piece = _distances_to_samples(model, z).argmin().index_into(model.labels)
    parts = [value_and_epsilon(part, z) for part in model.models]
    value = _select_by_piece([part.value for part in parts], piece)
    epsilon = _select_by_piece([part.epsilon for part in parts], piece)
    return ValueAndEpsilon(value, epsilon * piece.index_into(model.gains))


def _distances_to_samples(model: PiecewiseModel, z: Value) -> Value:
    """Return the distances (m, n), in units of the model's `width`."""
    return ((z / model.width).unsqueeze(1) - model.z / model.width).norm()


def _select_by_piece(values: Sequence[Value], piece: Value) -> Value:
    """Return, for each point, its row of the value (m, n_g) that belongs to its piece (m,)."""
    masked = [value.where(piece.unsqueeze(1).equals(np.array(label)), 0) for label, value in enumerate(values)]
    return reduce(add, masked)


def _possible_jump(model: PiecewiseModel, z: Value) -> Value:
    """Return how far off ĝ is (m, n_g) if a point belongs to the nearest other piece, and zero where it cannot.

    It cannot if it is beside a sample of its own piece, or if such a sample shields it from the other piece.
    """
    samples = model.z / model.width
    distances = _distances_to_samples(model, z)
    piece = distances.argmin().index_into(model.labels)
    is_own_piece = piece.unsqueeze(1).equals(model.labels)
    distances_to_others = distances.where(~is_own_piece, LARGEST_EPSILON)  # which stands for infinitely far
    nearest_other = distances_to_others.argmin()

    # At a shield, the way on to the point and the way from the other piece have nearly one direction.
    sample_to_point = (z / model.width).unsqueeze(1) - samples
    other_to_sample = samples - nearest_other.index_into(samples).unsqueeze(1)
    is_aligned = (sample_to_point * other_to_sample).sum() > SHIELD_COSINE * distances * other_to_sample.norm()
    is_unshielded = _is_zero((is_own_piece & is_aligned).as_float().sum())
    may_be_across = is_unshielded & (distances.min() > BESIDE_SHARE * distances_to_others.min())

    values = [value_and_epsilon(part, z).value for part in model.models]
    own_value = _select_by_piece(values, piece)
    other_value = _select_by_piece(values, nearest_other.index_into(model.labels))
    return (own_value - other_value).abs().where(may_be_across.unsqueeze(1), 0)


@value_and_epsilon.register
def _calibrated(model: CalibratedModel, z: Value) -> ValueAndEpsilon:
    """A surrogate on its scales, whose ε is widened by the calibration and by what no sample can have shown."""
    inputs = model.inputs
    surrogate = model.model
    scaled = _on_input_scales(inputs, z)
    v = value_and_epsilon(surrogate, scaled).value
    own_epsilon = value_and_epsilon(surrogate, scaled.clamp(*inputs.safe_range)).epsilon
    calibrated_epsilon = (own_epsilon + EPSILON_FLOOR * model.size) * model.factor

    # No query can test the model outside the domain, so there its extrapolation counts as error.
    nearest_in_domain = z.clamp(model.domain[:, 0], model.domain[:, 1])
    v_in_domain = value_and_epsilon(surrogate, _on_input_scales(inputs, nearest_in_domain)).value
    extrapolation = (v - v_in_domain).abs()

    scaled_epsilon = (calibrated_epsilon + _hidden_kink(model, z, scaled) + extrapolation).at_most(LARGEST_EPSILON)
    if isinstance(surrogate, PiecewiseModel):
        scaled_epsilon = scaled_epsilon + _possible_jump(surrogate, scaled)
    g, epsilon = _in_users_units(model.outputs, v, scaled_epsilon)
    return ValueAndEpsilon(g, epsilon + g.abs() * model.noise)


def _on_input_scales(inputs: InputScales, z: Value) -> Value:
    """Return z, with asinh(z / small) for each logarithmic input. That is written out as log(|x| + √(x² + 1))."""
    if not inputs.small.any():
        return z
    ratio = z / inputs.divisor
    magnitude = (ratio.abs() + (ratio.square() + 1).sqrt()).log()
    asinh = magnitude.where(ratio > 0, -magnitude)
    return asinh.where(inputs.small > 0, z)


def _in_users_units(outputs: OutputScales, v: Value, scaled_epsilon: Value) -> ValueAndEpsilon:
    """Undo the logarithm of each output that has one. Its ε becomes |ĝ| (exp(ε) − 1), and ONNX has no expm1."""
    if not outputs.any_log:
        return ValueAndEpsilon(v, scaled_epsilon)
    g = (v.at_most(outputs.ceiling).exp() * outputs.reference).where(outputs.log, v)
    series = scaled_epsilon + scaled_epsilon.square() / 2
    direct = scaled_epsilon.at_most(LARGEST_LOG_ERROR).exp() - 1
    relative_epsilon = series.where(scaled_epsilon < _EXPM1_SERIES_BELOW, direct)
    return ValueAndEpsilon(g, (g.abs() * relative_epsilon).where(outputs.log, scaled_epsilon))


def _hidden_kink(model: CalibratedModel, z: Value, scaled: Value) -> Value:
    """Return what a kink just beyond the samples could do at z, on the scales (m, n_g).

    There is one box round the samples for each setting of the integer inputs. At a setting that has no sample, g may
    be anything of its size.
    """
    inputs = model.inputs
    low, high = model.coverage.boxes
    u = ((scaled - inputs.box[:, 0]) / inputs.width).unsqueeze(1)
    distances_to_boxes = (low - u).at_least(u - high).at_least(0).norm()
    if inputs.whole.any():
        settings = torch.round(model.sampled[..., 0])
        differences = (z.round().unsqueeze(1) - settings).abs() * inputs.whole.double()
        # LARGEST_EPSILON stands for the infinite distance to another setting's box.
        distances_to_boxes = distances_to_boxes.where(_is_zero(differences.sum()), LARGEST_EPSILON)
    distance = distances_to_boxes.min().unsqueeze(1)

    kink = distance / distance.at_least(model.coverage.extent) * (KINK_SLOPE * model.spread)
    if isinstance(model.model, PiecewiseModel):  # a g that has jumped once may do so again
        share_of_jump = (distance / (FULL_JUMP_DISTANCE * model.coverage.extent)).at_most(1)
        kink = kink + share_of_jump * model.model.largest_step
    return kink.where(distance < LARGEST_EPSILON, model.size)


def _is_zero(count: Value) -> Value:
    """Return whether a whole number that is not negative, and is held as a float, is zero."""
    return count < 0.5
