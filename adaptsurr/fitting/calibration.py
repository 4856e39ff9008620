"""An honest ε. With few samples a model's own is often far too small, but each query is a free test of it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any

import torch
from torch import Tensor

from adaptsurr.basics.tensors import F64, are_many, by_columns, gaps, in_blocks
from adaptsurr.errors import InputError
from adaptsurr.fitting.fit import Fit
from adaptsurr.fitting.pieces import PiecewiseModel
from adaptsurr.fitting.predictions import PredictionTest
from adaptsurr.surrogates.interface import CheckedModel, LookAhead, Model, points_per_call, value_and_slopes
from adaptsurr.surrogates.scales import InputScales, OutputScales
from adaptsurr.surrogates.scaling import output_spread

_WINDOW = 3  # queries, or a whole batch if that is more
_MARGIN = 1.5
ROUNDING = 1e-13
HUGE = 1e100
JUST_BEYOND = 0.05  # the samples, as a share of their extent: from there on a whole jump is allowed for
KINK = 0.5  # the change of slope allowed for beyond the samples, in their spread over their extent


@dataclass(frozen=True, eq=False, repr=False)
class CalibratedModel:
    """A fitted model, in the user's units. `model`, `size` and `spread` are on the scales.

    There, ε is  factor · (the model's own) + a penalty for extrapolating + the bracket of a jump. The noise is added
    after the way back.
    """

    model: Model
    factor: Tensor  # (n_g,)
    noise: Tensor  # (n_g,)
    domain: Tensor  # (n_z, 2)
    sampled: Tensor  # the range of the samples along each input, for each setting of the whole ones: (k, n_z, 2)
    size: Tensor  # of each output: (n_g,)
    spread: Tensor  # (n_g,)
    inputs: InputScales
    outputs: OutputScales
    input_names: tuple[str, ...] = ()
    output_names: tuple[str, ...] = ()

    def __repr__(self) -> str:
        return f"CalibratedModel({self.model!r}, factor={[round(k, 2) for k in self.factor.tolist()]})"

    def __setstate__(self, state: dict[str, Any]) -> None:
        """MLflow keeps a model that holds a user's code as a pickle, which may be of format 1."""
        vars(self).update(state if "inputs" in state else with_linear_scales(state))

    @property
    def differentiable(self) -> bool:
        return getattr(self.model, "differentiable", False)

    @property
    def points_per_call(self) -> int:
        return points_per_call(self.model)

    def predict(self, z: Tensor) -> Tensor:
        return self.outputs.inverse(self._checked.predict(self.inputs.forward(_tensor(z))))

    def value_and_slopes(self, z: Tensor) -> tuple[Tensor, Tensor] | None:
        """By the chain rule through the scales, if the model has its own slopes in closed form."""
        z = by_columns(z)
        if (found := value_and_slopes(self.model, self.inputs.forward(z))) is None:
            return None
        v, slopes = found
        g = self.outputs.inverse(v)
        if self.inputs.small.any():
            slopes = slopes * self.inputs.forward_slope(z)[:, None]
        if self.outputs.any_log:
            slopes = slopes * self.outputs.inverse_slope(v, g)[..., None]
        return g, slopes

    def error_bound(self, z: Tensor) -> Tensor:
        return in_blocks(self._error_bound, _tensor(z))

    def _error_bound(self, z: Tensor) -> Tensor:
        scaled = self.inputs.forward(z)
        step = self._smooth_step(z, scaled)
        if isinstance(self.model, PiecewiseModel):
            step = step + self.model.bracket(scaled)
        if not self._noisy and not self.outputs.any_log:
            return step
        g = self.outputs.inverse(self._checked.predict(scaled)).detach()
        return self.outputs.width(g, step) + self.noise * g.abs()

    def towards_edge(self, z: Tensor, s: Tensor) -> tuple[Tensor, Tensor]:
        """A logarithm's band never crosses zero. A bracket is left out: g is on one side or the other, not beyond."""
        z = by_columns(z)
        step = s * self._smooth_step(z, self.inputs.forward(z))
        gain = 1 + s * self.noise * self.predict(z).detach().sign() if self._noisy else 1 + s * self.noise
        if not self.outputs.any_log:
            return gain, step
        log = self.outputs.log
        return gain * (step * self.outputs.reference.sign()).clamp(-30, 30).exp(), step * ~log

    def piece(self, z: Tensor) -> Tensor | None:
        return self.model.piece(self.inputs.forward(z)) if isinstance(self.model, PiecewiseModel) else None

    def bracket(self, z: Tensor) -> Tensor:
        """On the scales, the jump that may lie on the wrong side of each z: (..., n_z) -> (..., n_g)."""
        if isinstance(self.model, PiecewiseModel):
            return self.model.bracket(self.inputs.forward(z))
        return z.new_zeros(*z.shape[:-1], len(self.size))

    def raw_step(self, z: Tensor) -> Tensor:
        """The surrogate's own ε on the scales, kept above rounding so that even a claim of zero can be scaled up."""
        return self._raw_step(self.inputs.forward(z))

    def raw_covariance(self, z: Tensor) -> Tensor | None:
        """The surrogate's own look-ahead on the scales, if it has one: (m, n_z) -> (n_g, m, m)."""
        scaled, model = self.inputs.forward(z), self.model
        if not isinstance(model, LookAhead):
            return model.covariance(scaled) if isinstance(model, PiecewiseModel) else None
        covariance, expected = model.error_covariance(scaled).detach(), (len(self.size), len(z), len(z))
        if covariance.shape != expected or not covariance.isfinite().all():
            raise InputError(
                f"{type(model).__name__}.error_covariance must be finite, of shape {expected}; "
                f"got {tuple(covariance.shape)}."
            )
        return covariance

    def sampled_box(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """The corners, in unit coordinates, of the box round the samples at each z's setting. It may be empty."""
        low, high = self.unit_boxes
        if not self.inputs.whole.any():
            return low[0], high[0]
        same = self.inputs.same_setting(z, self.sampled[..., 0])[..., None]
        return torch.where(same, low, torch.inf).amin(-2), torch.where(same, high, -torch.inf).amax(-2)

    def hidden_kink(self, u: Tensor, low: Tensor, high: Tensor) -> Tensor:
        """What a kink just outside the box [low, high] could do at u, on the scales.

        A kink between samples shows in them. One beyond them all does not, however smooth they look. At a setting
        that has no sample, g may be anything of its size. A g that has jumped once may do so again.
        """
        squares = torch.maximum(low - u, u - high).clamp(min=0).square()
        # A sum over a short last axis is slow on many points.
        distance = (reduce(torch.add, squares.unbind(-1)) if are_many(squares) else squares.sum(-1)).sqrt()[..., None]
        kink = KINK * self.spread * distance / distance.clamp(min=self.extent)
        if isinstance(self.model, PiecewiseModel):
            kink = kink + self.model.largest_step * (distance / (JUST_BEYOND * self.extent)).clamp(max=1)
        return torch.where(distance.isinf(), self.size, kink)

    def unseen(self, z: Tensor, g: Tensor, sampled: Tensor) -> Tensor:
        """What a feature that hides between the samples (n, n_z) could do at z (m, n_z), where ĝ is g.

        A smooth fit bends round a small jump beside an end sample and shows no sign of it. So the feature is taken
        to grow like a root of the gap, which is between a kink and a jump.
        """
        samples = self.inputs.to_unit(sampled)
        gap = in_blocks(lambda block: gaps(self.inputs.to_unit(block), samples), z)[:, None]
        return self.outputs.width(g, KINK * self.spread * (gap / self.extent).clamp(max=1).sqrt())

    def size_at(self, g: Tensor) -> Tensor:
        """What an error of 100% is, where ĝ is g."""
        return torch.where(self.outputs.log, g.abs(), self.size) if self.outputs.any_log else self.size.expand_as(g)

    def spread_at(self, g: Tensor) -> Tensor:
        """How much g is seen to vary, where ĝ is g."""
        if not self.outputs.any_log:
            return self.spread.clamp(min=1e-290).expand_as(g)
        return (self.outputs.slope(g) * self.spread).clamp(min=1e-290)

    def spread_near(self, z: Tensor) -> Tensor:
        """`spread_at` the points z (m, n_z). Only a logarithmic output needs ĝ for that."""
        return self.spread_at(self.predict(z).detach() if self.outputs.any_log else self.size.expand(len(z), -1))

    def _raw_step(self, scaled: Tensor) -> Tensor:
        return self._checked.error_bound(self.inputs.within_sight(scaled)) + ROUNDING * self.size

    def _smooth_step(self, z: Tensor, scaled: Tensor) -> Tensor:
        """ε on the scales, without the bracket. `scaled` is z on the scales."""
        kink = self.hidden_kink(self.inputs.scaled_to_unit(scaled), *self.sampled_box(z))
        step = self.factor * self._raw_step(scaled) + kink
        # No query can test the model outside the domain, so there its extrapolation counts as error.
        nearest = z.clamp(*self.domain.T)
        outside = z != nearest
        if are_many(z):
            rows = reduce(torch.logical_or, outside.unbind(-1)).nonzero(as_tuple=True)
            if len(rows[0]):
                step[rows] += self._change(scaled[rows], nearest[rows])
        elif outside.any():
            step = step + self._change(scaled, nearest)
        return step.nan_to_num(HUGE).clamp(max=HUGE)

    def _change(self, scaled: Tensor, nearest: Tensor) -> Tensor:
        """How far ĝ moves on the scales, from the `nearest` points of the domain to those that are `scaled`."""
        return (self._checked.predict(scaled) - self._checked.predict(self.inputs.forward(nearest))).detach().abs()

    @cached_property
    def _noisy(self) -> bool:
        return bool(self.noise.any())

    @cached_property
    def unit_boxes(self) -> tuple[Tensor, Tensor]:
        low, high = self.inputs.to_unit(self.sampled.permute(2, 0, 1))
        return low, high

    @cached_property
    def extent(self) -> float:
        low, high = self.unit_boxes
        return max(((high.amax(0) - low.amin(0)) * ~self.inputs.whole).norm().item(), 1e-300)

    @cached_property
    def _checked(self) -> CheckedModel:
        return CheckedModel(self.model, len(self.size))


def calibrate(
    fit: Fit, tests: Sequence[PredictionTest], noise: Tensor, domain: Tensor, least: Tensor
) -> CalibratedModel:
    """Widen ε until, with a margin, it would have covered the latest `tests`."""
    factor = least
    for age, (prediction, outputs) in enumerate(reversed(tests)):
        if age >= _WINDOW and prediction.n_samples != tests[-1].prediction.n_samples:
            break
        actual, predicted, claimed = torch.tensor([outputs, prediction.value, prediction.raw_epsilon], dtype=F64)
        log = torch.tensor(prediction.logarithmic or [False])
        factor = torch.maximum(factor, needed_factor(actual, predicted, claimed, noise, log))
    return with_factor(fit, factor, noise, domain)


def needed_factor(actual: Tensor, predicted: Tensor, claimed: Tensor, noise: Tensor, log: Tensor) -> Tensor:
    """How much wider the ε that was `claimed` on the scales had to be, for the error that noise does not explain."""
    linear = (actual - predicted).abs() - noise * actual.abs()
    ratio = actual / predicted
    logarithmic = torch.where(ratio > 0, ratio.abs().log().abs() - noise, (linear / predicted.abs()).log1p())
    return (_MARGIN * torch.where(log, logarithmic, linear) / claimed).nan_to_num(0).clamp(max=1e30)


def with_factor(fit: Fit, factor: Tensor, noise: Tensor, domain: Tensor) -> CalibratedModel:
    z, v = fit.samples.z, fit.outputs.forward(fit.samples.y)
    spread = output_spread(v)
    size = torch.maximum(torch.where(fit.outputs.log, 1.0, v.abs().amax(0)), spread)
    settings = fit.inputs.same_setting(z, z).unique(dim=0) if fit.inputs.whole.any() else [slice(None)]
    sampled = torch.stack([torch.stack(z[same].aminmax(dim=0), 1) for same in settings])
    factor, noise = factor.to(F64).expand_as(size), noise.expand_as(size)
    return CalibratedModel(fit.model, factor, noise, domain, sampled, size, spread, fit.inputs, fit.outputs, *fit.names)


def with_linear_scales(fields: dict[str, Any]) -> dict[str, Any]:
    """A CalibratedModel's fields, from those of format 1."""
    inputs, outputs = InputScales.linear(fields["domain"]), OutputScales(torch.zeros_like(fields["size"]))
    return fields | {"sampled": fields["sampled"][None], "inputs": inputs, "outputs": outputs}


def _tensor(z: Tensor) -> Tensor:
    return torch.as_tensor(z, dtype=F64)
