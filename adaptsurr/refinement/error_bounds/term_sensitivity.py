"""Where a solved model used one term, and how much its answers depend on the term there."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

from torch import Tensor

from adaptsurr.fitting.calibrated_model import CalibratedModel
from adaptsurr.refinement.error_bounds.paths import Path, pooled_path


@dataclass(frozen=True, eq=False)
class TermSensitivity:
    """One term's part in the first-order change of the answers, δq = Σ weights · δg.

    The arrays start with three axes: the n_s members of an ensemble, the P points in the order in which the model
    passes them, and the sites at which the one g is used side by side. For an ODE, the points are quadrature nodes
    and the weights are w dt.

    Attributes:
        model: The surrogate that was used.
        z: The inputs (n_s, P, sites, n_z).
        g: ĝ (n_s, P, sites, n_g).
        epsilon: ε (n_s, P, sites, n_g).
        weights: The derivatives of the n_q answers by g at each point (n_s, P, sites, n_g, n_q).
        measure: How much of the path each point stands for, such as its dt (n_s, P).
    """

    model: CalibratedModel
    z: Tensor
    g: Tensor
    epsilon: Tensor
    weights: Tensor
    measure: Tensor

    @classmethod
    def at_points(cls, model: CalibratedModel, z: Tensor, weights: Tensor) -> TermSensitivity:
        """Build it for one member and one site, from equally important points z (P, n_z) and weights (P, n_g, n_q)."""
        arrays = [z, model.predict(z).detach(), model.error_bound(z), weights]
        with_all_axes = [array[None, :, None] for array in arrays]
        return cls(model, *with_all_axes, measure=z.new_ones(1, len(z)))  # type: ignore[misc]

    @cached_property
    def absolute_weights(self) -> Tensor:
        return self.weights.abs()

    @cached_property
    def spread(self) -> Tensor:
        """How much g is seen to vary, in the units of g at each point."""
        return self.evaluate(lambda z, g: self.model.spread_at(g))

    @cached_property
    def size(self) -> Tensor:
        """What an error of 100% is at each point."""
        return self.evaluate(lambda z, g: self.model.size_at(g))

    def evaluate(self, function: Callable[[Tensor, Tensor], Tensor]) -> Tensor:
        """Apply function(z (m, n_z), ĝ (m, n_g)) -> (m, n_g) or (m, 1) to all points. The result is shaped like g."""
        z = self.z.flatten(0, 2)
        g = self.g.flatten(0, 2)
        return function(z, g).expand_as(g).reshape(self.g.shape)

    def where(self, test: Callable[[Tensor], Tensor]) -> Tensor:
        """Apply test(z (m, n_z)) -> (m,) to all points. The result is a mask shaped like g."""
        return self.evaluate(lambda z, g: test(z)[:, None])

    def effect_of(self, errors: Tensor) -> Tensor:
        """Return Σ |weights| · errors (n_s, n_q): the most that errors of these sizes do to each answer."""
        return (self.absolute_weights * errors[..., None]).sum((1, 2, 3))

    def path(self, weights: Tensor) -> Path:
        """Pool the members and sites into one list of points, with these weights, which are shaped like g."""
        measure = self.measure[..., None].expand(self.z.shape[:3])
        return pooled_path(Path(self.z, self.g, self.epsilon, weights, measure))


def joint_effect(terms: Sequence[TermSensitivity], errors: Sequence[Tensor]) -> Tensor:
    """Return the most that errors of these sizes, an array for each term, do to each answer together (n_s, n_q)."""
    first, *others = (term.effect_of(error) for term, error in zip(terms, errors, strict=True))
    return sum(others, first)
