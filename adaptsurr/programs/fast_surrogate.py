"""A surrogate as a program calls it: in NumPy, in microseconds, and straight beyond its domain."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from adaptsurr.basics.blocks import FEW_POINTS
from adaptsurr.basics.tensors import TINY, domain_width
from adaptsurr.descriptions.terms import TermSpec
from adaptsurr.fitting.calibrated_model import LARGEST_EPSILON
from adaptsurr.fitting.query_region import WELL_OUTSIDE
from adaptsurr.programs.calls import ArrayFunction
from adaptsurr.surrogates.interface import Banded, CheckedModel, Model
from adaptsurr.tracing.traced import Traced

_SLOPE_STEP = 1e-3  # of the domain, for the slope on its edge. A shorter step would see a surrogate's rounding
_TURN_OUTSIDE = 0.5  # of |ĝ| on the edge, from one width outside on. More would turn the sign at a bracket's end
_MOST_SHAPES = 8  # of calls that are recorded. A program whose batches keep changing size is left to torch


class InNumpy:
    """Calls a function that is written in torch with NumPy arrays. It is recorded for each of the first few shapes."""

    def __init__(self, function: Callable[..., Tensor]) -> None:
        self._function = function
        self._recorded: dict[tuple[int, ...], Traced] = {}

    def __call__(self, z: np.ndarray, *others: np.ndarray) -> np.ndarray:
        recorded = self._recorded.get(z.shape)
        if recorded is None and len(self._recorded) < _MOST_SHAPES and z.size <= FEW_POINTS:
            recorded = self._recorded[z.shape] = Traced(self._function)
        if recorded is not None:
            return recorded(z, *others)
        return self._function(*map(torch.from_numpy, (z, *others))).detach().numpy()


class FastSurrogate:
    """One term's model, for points (n_z,) or (n, n_z).

    Beyond the domain it goes on along its slope on the edge. A Gaussian process would return to its mean there, which
    gives a root finder false roots.
    """

    def __init__(self, model: Model, spec: TermSpec) -> None:
        self.model = model
        self._checked = CheckedModel(model)
        self._predict = InNumpy(lambda z: self._checked.predict(z).detach())
        self._within_band = InNumpy(self._moved_within_band)
        self._low, self._high = spec.domain.numpy().T.copy()
        self._widths = domain_width(spec.domain).numpy()

    def __call__(self, z: np.ndarray) -> np.ndarray:
        """Return ĝ(z), as an array that the program may overwrite."""
        if not z.size:
            return self._predict(self._low)[None][:0]
        nearest = np.minimum(np.maximum(z, self._low), self._high)
        with np.errstate(all="ignore"):
            if (nearest == z).all():
                return self._predict(z).copy()
            return self._straight_on(z, nearest, self._predict)

    def is_well_outside(self, z: np.ndarray) -> np.ndarray:
        """Say for each point (m, n_z) whether it is outside the domain by more than a solver's own error."""
        return self._widths_outside(z, z.clip(self._low, self._high))[:, 0] > WELL_OUTSIDE

    def error(self, z: np.ndarray, g: np.ndarray, share: np.ndarray, doubt_outside: bool) -> np.ndarray:
        """Return the change of g = ĝ(z) that takes it this share, from −1 to 1, of the way to its error band's edge.

        Without `doubt_outside`, the band keeps the width beyond the domain that it has on the edge.
        """
        nearest = np.fmin(np.fmax(z, self._low), self._high)  # these drop NaN, where ĝ is NaN anyway
        within_band = self._within_band(nearest, share)
        if (nearest == z).all():
            return within_band - g
        change = within_band - self._predict(nearest)
        return change + share * self._doubt_outside(z, nearest, self._predict) if doubt_outside else change

    def with_epsilon(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return ĝ and ε at points (m, n_z)."""
        nearest = z.clip(self._low, self._high)
        epsilon = self._checked.error_bound(torch.from_numpy(nearest)).numpy()
        if (nearest == z).all():
            return self._predict_in_torch(z), epsilon
        with np.errstate(all="ignore"):
            g = self._straight_on(z, nearest, self._predict_in_torch)
            epsilon = epsilon + self._doubt_outside(z, nearest, self._predict_in_torch)
        return g.clip(-LARGEST_EPSILON, LARGEST_EPSILON), epsilon.clip(max=LARGEST_EPSILON)

    def _predict_in_torch(self, z: np.ndarray) -> np.ndarray:
        """Predict without a recording, which a shape that is used only once would not repay."""
        return self._checked.predict(torch.from_numpy(z)).detach().numpy()

    def _widths_outside(self, z: np.ndarray, nearest: np.ndarray) -> np.ndarray:
        """Return how far each point is outside the domain, in the domain's widths (..., 1)."""
        return (np.abs(z - nearest) / self._widths).max(-1, keepdims=True)

    def _straight_on(self, z: np.ndarray, nearest: np.ndarray, predict: ArrayFunction) -> np.ndarray:
        """Continue the secant from a point just inside the domain, through the `nearest` point on its edge, to z."""
        n_steps = self._widths_outside(z, nearest) / _SLOPE_STEP
        inside = np.nan_to_num(nearest - (z - nearest) / np.maximum(n_steps, TINY)).clip(self._low, self._high)
        on_edge = predict(np.nan_to_num(nearest))
        return on_edge + n_steps * (on_edge - predict(inside))

    def _doubt_outside(self, z: np.ndarray, nearest: np.ndarray, predict: ArrayFunction) -> np.ndarray:
        """Return what is added to the ε on the edge.

        No query can test ĝ outside the domain, so its whole extrapolation counts as error. A g that is flat on the
        edge may still turn, so a share of its size is added too.
        """
        on_edge = predict(nearest)
        extrapolation = np.abs(self._straight_on(z, nearest, predict) - on_edge)
        return extrapolation + _TURN_OUTSIDE * np.abs(on_edge) * self._widths_outside(z, nearest).clip(max=1)

    def _moved_within_band(self, z: Tensor, share: Tensor) -> Tensor:
        """Return ĝ with its error. The error alone has too few exact digits for a recording of it to be trusted."""
        g = self._checked.predict(z).detach()
        if not isinstance(self.model, Banded):
            return g + share * self._checked.error_bound(z)
        gain, shift = self.model.perturbation(z, share)
        return gain * g + shift
