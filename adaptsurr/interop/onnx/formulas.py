"""Each model's `predict` and `error_bound` once more, as a graph. The tests hold the two forms equal."""

from __future__ import annotations

from functools import reduce, singledispatch
from operator import add, mul
from typing import Any

import numpy as np
import torch

from adaptsurr.errors import InputError
from adaptsurr.fitting.calibration import HUGE, JUST_BEYOND, KINK, ROUNDING, CalibratedModel
from adaptsurr.fitting.pieces import BESIDE, CONE, PiecewiseModel
from adaptsurr.interop.onnx.graph import Value
from adaptsurr.surrogates.gp_model import GaussianProcessModel, StationaryCorrelation, trend
from adaptsurr.surrogates.linear_posterior import SIGMAS, LinearPosterior
from adaptsurr.surrogates.neural_network import NeuralNetworkModel
from adaptsurr.surrogates.polynomial import FLAT, PolynomialModel
from adaptsurr.surrogates.scales import InputScales

Pair = tuple[Value, Value]


@singledispatch
def formulas(model: Any, z: Value) -> Pair:
    """ĝ and ε: (m, n_z) -> (m, n_g) twice."""
    raise InputError(
        f"{type(model).__name__} cannot be exported. ONNX is for a fitted GaussianProcess with its default kernels, "
        "a Polynomial or a NeuralNetwork. Run again on the same store with one of those."
    )


@formulas.register
def _(model: GaussianProcessModel, z: Value) -> Pair:
    kernel, n_z = model.correlation, model.u.shape[1]
    if not isinstance(kernel, StationaryCorrelation):
        return formulas(kernel, z)
    u, (metric, matern, quadratic) = (z - model.scaling.centre) / model.scaling.width, kernel.constants
    squared = (u.axis(1) - model.u).square().contract("mnd,dg->mng", metric)
    k = 1 / (1 + squared).square()
    if matern is not None:
        r = (squared + 1e-30)("Sqrt")
        k = ((1 + r + squared * quadratic) * r("Neg")("Exp")).where(matern, k)
    k = k + trend(u.contract("md,nd->mn", model.u).axis(2), n_z, kernel.degree)
    explained, ones = k.contract("mng,gnr->mgr", model.root), model.root.sum(1)
    of_mean = (1 - (explained * ones).total()) / ones.norm(dim=1)
    latent = 1 + trend(u.square().total().axis(1), n_z, kernel.degree) - explained.square().total() + of_mean.square()
    v = k.contract("mng,ng->mg", model.weights) + model.constant
    return v * model.scaling.spread + model.scaling.mean, (latent.at_least(0) + model.nugget)("Sqrt") * model.size


@formulas.register
def _(model: PolynomialModel, z: Value) -> Pair:
    u, top = (z - model.scaling.centre) / model.scaling.width, int(model.degrees.max())
    inside = u.at_least(-FLAT).at_most(FLAT)
    powers = [0 * inside + 1, inside]
    for _ in range(top - 1):
        powers.append(2 * inside * powers[-1] - powers[-2])
    table, n_z = powers[0]("Concat", *powers[1:], axis=1), model.degrees.shape[1]
    basis = reduce(mul, (table("Gather", model.degrees[:, i] * n_z + i, axis=1) for i in range(n_z)))
    v = basis.contract("mk,kg->mg", model.coefficients) + model.constant
    epsilon = _epsilon(model.posterior, basis.axis(1) * model.scales) + (u("Abs") - 1).at_least(0).norm().axis(1)
    return v * model.scaling.spread + model.scaling.mean, epsilon * model.scaling.spread


@formulas.register
def _(model: NeuralNetworkModel, z: Value) -> Pair:
    u, hidden = (z - model.scaling.centre) / model.scaling.width, model.hidden
    units = (u.contract("md,ghd->mgh", hidden[..., :-1]) + hidden[..., -1])("Tanh")
    padded = u("Pad", np.array([0, 0, 0, 1]), 0.5).axis(1).axis(1)
    through_hidden = ((1 - units.square()) * model.leverage).axis(3) * padded
    flat = through_hidden("Reshape", np.array([-1, len(hidden), hidden[0].numel()]))
    epsilon = _epsilon(model.posterior, (units * model.scales)("Concat", flat, axis=2))
    v = (units * model.output).total() + model.constant
    return v * model.scaling.spread + model.scaling.mean, epsilon * model.scaling.spread


def _epsilon(posterior: LinearPosterior, features: Value) -> Value:
    """(m, n_g, M) -> (m, n_g)."""
    centred = features - posterior.centre
    along = centred.contract("mgk,grk->mgr", posterior.directions) * posterior.explained
    root = centred - along.contract("mgr,grk->mgk", posterior.directions)
    return SIGMAS * ((root.square().total() + posterior.nugget) * posterior.variance)("Sqrt")


@formulas.register
def _(model: PiecewiseModel, z: Value) -> Pair:
    piece = _apart(model, z).place_of_least().pick(model.labels)
    values, epsilons = zip(*(formulas(part, z) for part in model.models), strict=True)
    return _of_piece(values, piece), _of_piece(epsilons, piece) * piece.pick(model.gains)


def _apart(model: PiecewiseModel, z: Value) -> Value:
    return ((z / model.width).axis(1) - model.z / model.width).norm()


def _of_piece(values: Any, piece: Value) -> Value:
    return reduce(add, (value.where(piece.axis(1).equals(np.array(k)), 0) for k, value in enumerate(values)))


def _bracket(model: PiecewiseModel, z: Value) -> Value:
    apart, samples = _apart(model, z), model.z / model.width
    piece = apart.place_of_least().pick(model.labels)
    own = piece.axis(1).equals(model.labels)
    to_others = apart.where(own("Not"), HUGE)
    across = to_others.place_of_least()
    onwards, backwards = (z / model.width).axis(1) - samples, samples - across.pick(samples).axis(1)
    shields = own & ((onwards * backwards).total() > CONE * apart * backwards.norm())
    unsure = (shields.as_number().total() < 0.5) & (apart.least() > BESIDE * to_others.least())
    values = [formulas(part, z)[0] for part in model.models]
    return (_of_piece(values, piece) - _of_piece(values, across.pick(model.labels)))("Abs").where(unsure.axis(1), 0)


@formulas.register
def _(model: CalibratedModel, z: Value) -> Pair:
    inputs, outputs, scaled = model.inputs, model.outputs, _forward(model.inputs, z)
    v = formulas(model.model, scaled)[0]
    own = formulas(model.model, scaled.at_least(inputs.sight[0]).at_most(inputs.sight[1]))[1]
    nearest = formulas(model.model, _forward(inputs, z.at_least(model.domain[:, 0]).at_most(model.domain[:, 1])))[0]
    step = (own + ROUNDING * model.size) * model.factor + _hidden_kink(model, z, scaled) + (v - nearest)("Abs")
    step = step.at_most(HUGE)
    if isinstance(model.model, PiecewiseModel):
        step = step + _bracket(model.model, scaled)
    g = v
    if outputs.any_log:
        g = (v.at_most(outputs.ceiling)("Exp") * outputs.reference).where(outputs.log, v)
        ratio = (step + step.square() / 2).where(step < 1e-5, step.at_most(30)("Exp") - 1)
        step = (g("Abs") * ratio).where(outputs.log, step)
    return g, step + g("Abs") * model.noise


def _forward(inputs: InputScales, z: Value) -> Value:
    if not inputs.small.any():
        return z
    ratio = z / inputs.divisor
    size = (ratio("Abs") + (ratio.square() + 1)("Sqrt"))("Log")
    return size.where(ratio > 0, size("Neg")).where(inputs.small > 0, z)


def _hidden_kink(model: CalibratedModel, z: Value, scaled: Value) -> Value:
    inputs, (low, high) = model.inputs, model.unit_boxes
    u = ((scaled - inputs.box[:, 0]) / inputs.width).axis(1)
    distances = (low - u).at_least(u - high).at_least(0).norm()  # from each setting's samples
    if inputs.whole.any():
        unlike = ((z("Round").axis(1) - torch.round(model.sampled[..., 0]))("Abs") * inputs.whole.double()).total()
        distances = distances.where(unlike < 0.5, HUGE)
    distance = distances.least().axis(1)
    kink = distance / distance.at_least(model.extent) * (KINK * model.spread)
    if isinstance(model.model, PiecewiseModel):
        kink = kink + (distance / (JUST_BEYOND * model.extent)).at_most(1) * model.model.largest_step
    return kink.where(distance < HUGE, model.size)
