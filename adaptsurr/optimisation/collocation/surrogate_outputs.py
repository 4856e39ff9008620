"""g at the collocation points, with its derivatives by each point's own unknowns y.

An ordinary solve takes g = ĝ(z). An optimistic one takes g = ĝ(z) + s · ε(z), where s in [−1, 1] is a further control
for each entry of g, and comes last in y. ε itself is too rough for Newton's method, so there each point has its own
tangent to ε, which is held during a solve.

Arrays have a row for each of C copies of the P points. The further copies are moved a little, to give a Hessian.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from adaptsurr.basics.spacing import slices_of
from adaptsurr.ode.stacked_surrogates import StackedSurrogates
from adaptsurr.tracing.batched import ValuesAndJacobians

_SECANT_STEP = 1e-3  # for ε's slope, as a share of the box that a model is fitted on. A shorter one sees its roughness


class EpsilonTangents(NamedTuple):
    """One tangent to ε at each of P points."""

    origin: np.ndarray  # the inputs at which they were taken: (P, Z)
    epsilon: np.ndarray  # (P, G)
    slopes: list[np.ndarray]  # for each term: (P, sites, n_g, n_z)


class SurrogateOutputs:
    """All the terms' outputs, end to end.

    Attributes:
        stacked: The terms' surrogates.
        g_slices: Each term's part of the G outputs.
        n_shifts: The number of entries of s: G in an optimistic solve, and otherwise none.
        tangents: Those to ε. Until they are taken, g is ĝ whatever s is.
    """

    def __init__(
        self, stacked: StackedSurrogates, models: Sequence[Any], z_slices: Sequence[slice], n_shifts: int = 0
    ) -> None:
        self.stacked = stacked
        self.g_slices = slices_of(stacked.g_sizes)
        self.n_shifts = n_shifts
        self.tangents: EpsilonTangents | None = None
        self._models = models
        self._z_slices = z_slices

    def optimistic(self) -> SurrogateOutputs:
        """Return the outputs of the same surrogates with an s for each entry."""
        return SurrogateOutputs(self.stacked, self._models, self._z_slices, n_shifts=sum(self.stacked.g_sizes))

    def __call__(self, z: np.ndarray, z_by_y: np.ndarray | None, s: np.ndarray, copies: int) -> ValuesAndJacobians:
        """Return g (C · P, G) at the inputs z (C · P, Z), and its derivatives by y if those of z are given."""
        distinct, source = _distinct_rows(z, copies)
        inputs = torch.from_numpy(z[distinct])
        if z_by_y is None:
            mean = self.stacked.predict(inputs)
            g_by_z = []
        else:
            mean, mean_by_z = self.stacked.slopes(inputs, verify=False)
            g_by_z = [slope.numpy()[source] for slope in mean_by_z]
        g = mean.numpy()[source]

        epsilon = np.zeros_like(s)
        if self.tangents is not None:
            epsilon, epsilon_by_z = self._epsilon_on_tangents(self.tangents, z, copies)
            g += s * epsilon
            # Not strict, since `g_by_z` is empty if no derivatives were asked for.
            for term_by_z, slope, term in zip(g_by_z, epsilon_by_z, self.g_slices, strict=False):
                term_by_z += s[:, term].reshape(*slope.shape[:3], 1) * slope
        if z_by_y is None:
            return g, None
        return g, self._chain_rule(g_by_z, z_by_y, g_by_s=epsilon)

    def linearise_epsilon(self, z: Tensor) -> None:
        """Take each point's tangent to ε at its inputs z (P, Z)."""
        slopes = [self._epsilon_slopes(k, inputs).numpy() for k, inputs in enumerate(self.stacked.split_inputs(z))]
        self.tangents = EpsilonTangents(z.numpy(), self.stacked.map_terms(self.epsilon, z).numpy(), slopes)

    def epsilon(self, k: int, z: Tensor) -> Tensor:
        """Return term k's ε (m, n_g) at inputs (m, n_z), but no more than an error of 100%."""
        model = self._models[k]
        z = z.nan_to_num(0)  # the user's inputs may have no value at a point
        return model.error_bound(z).minimum(model.size_at(model.predict(z).detach()))

    def _chain_rule(self, g_by_z: list[np.ndarray], z_by_y: np.ndarray, g_by_s: np.ndarray) -> np.ndarray:
        """Return g's derivatives (C · P, G, d) by y. Each site's outputs depend on that site's inputs alone."""
        n_rows, _, first_shift = z_by_y.shape
        g_by_y = np.zeros((n_rows, self.g_slices[-1].stop, first_shift + self.n_shifts))
        for slope, z_slice, g_slice in zip(g_by_z, self._z_slices, self.g_slices, strict=True):
            by_site = np.ascontiguousarray(z_by_y[:, z_slice]).reshape(*slope.shape[:2], -1, first_shift)
            g_by_y[:, g_slice, :first_shift] = (slope @ by_site).reshape(n_rows, -1, first_shift)
        shifted = np.arange(self.n_shifts)
        g_by_y[:, shifted, first_shift + shifted] = g_by_s
        return g_by_y

    def _epsilon_on_tangents(
        self, tangents: EpsilonTangents, z: np.ndarray, copies: int
    ) -> tuple[np.ndarray, list[np.ndarray]]:
        """Return ε (C · P, G) as the tangents give it, and each term's slopes."""
        point_of_row = np.tile(np.arange(len(tangents.origin)), copies)
        epsilon = tangents.epsilon[point_of_row]
        slopes = [slope[point_of_row] for slope in tangents.slopes]
        moves = z - tangents.origin[point_of_row]
        for slope, z_slice, g_slice in zip(slopes, self._z_slices, self.g_slices, strict=True):
            by_site = moves[:, z_slice].reshape(*slope.shape[:2], -1)
            epsilon[:, g_slice] += np.einsum("psgz,psz->psg", slope, by_site).reshape(len(z), -1)
        return epsilon, slopes

    def _epsilon_slopes(self, k: int, z: Tensor) -> Tensor:
        """Return ε's slopes (P, sites, n_g, n_z) at inputs (P, sites, n_z), by central secants within the domain."""
        model = self._models[k]
        beside = model.inputs.from_unit(model.inputs.to_unit(z) + _SECANT_STEP)
        step = (beside - z).abs() * ~model.inputs.whole  # an input of whole numbers has no slope
        along_each_input = torch.diag_embed(step)
        moved = (z[..., None, :] + torch.stack([along_each_input, -along_each_input])).clamp(*model.domain.T)
        above, below = self.epsilon(k, moved.flatten(0, -2)).reshape(*moved.shape[:-1], -1)
        distance = (moved[0] - moved[1]).sum(-1, keepdim=True)
        # The distance is zero for an input that is whole or fixed, whose slope is then taken as zero.
        return ((above - below) / distance).nan_to_num(0, 0, 0).mT


def _distinct_rows(z: np.ndarray, copies: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the rows of z (C · P, Z) at which a model must be called, and for each row the one of those it equals.

    An interval starts where the last one ended, and a copy that moves a state which g does not read is the first copy.
    """
    by_copy = z.reshape(copies, -1, z.shape[1])
    rows = np.arange(len(z)).reshape(copies, -1)
    repeats_previous = np.zeros(rows.shape, dtype=bool)
    repeats_previous[:, 1:] = (by_copy[:, 1:] == by_copy[:, :-1]).all(2)
    start_of_run = np.maximum.accumulate(np.where(repeats_previous, 0, rows), axis=1)

    repeats_first_copy = (by_copy == by_copy[0]).all(2)
    source = np.where(repeats_first_copy, start_of_run[0], start_of_run).ravel()
    is_needed = np.zeros(len(z), dtype=bool)
    is_needed[source] = True
    place_among_needed = is_needed.cumsum() - 1
    return np.flatnonzero(is_needed), place_among_needed[source]
