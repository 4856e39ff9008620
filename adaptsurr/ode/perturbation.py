"""The change that a replay makes to the surrogates, to see what an error of that size would do to the answers.

It replaces ĝ by gain·ĝ + shift. The gain serves outputs that are modelled in logarithms, whose error is a factor.
"""

from __future__ import annotations

from collections.abc import Callable

from torch import Tensor

from adaptsurr.ode.stacked_surrogates import StackedSurrogates

Offset = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]
"""Gives the gain and the shift: times (n_s, ...) and inputs (n_s, ..., Z) -> (n_s, ..., G) twice."""


class SurrogateOutputs:
    """The values of g that the dynamics see. Here they are the surrogates' own."""

    is_perturbed = False

    def __init__(self, surrogates: StackedSurrogates) -> None:
        self._surrogates = surrogates

    def values(self, t: Tensor, z: Tensor) -> Tensor:
        """Return g (n_s, ..., G) at the times (n_s, ...) and inputs (n_s, ..., Z)."""
        return self._surrogates.predict(z)

    def at_one_point(self, t: Tensor, z: Tensor) -> Tensor:
        """Return g (G,) for a system of one member, at a scalar time and the inputs (Z,)."""
        return self._surrogates.predict(z)

    def values_and_slopes(self, t: Tensor, z: Tensor, verify: bool) -> tuple[Tensor, list[Tensor]]:
        """Return `StackedSurrogates.slopes` at the times (n_s, ...), whose inputs are flattened to (n, Z)."""
        return self._surrogates.slopes(z, verify)


class PerturbedOutputs(SurrogateOutputs):
    """The surrogates' values, moved by an offset."""

    is_perturbed = True

    def __init__(self, surrogates: StackedSurrogates, offset: Offset) -> None:
        super().__init__(surrogates)
        self._offset = offset

    def values(self, t: Tensor, z: Tensor) -> Tensor:
        g = super().values(t, z)
        gain, shift = self._offset(t, z)
        return gain * g + shift

    def at_one_point(self, t: Tensor, z: Tensor) -> Tensor:
        g = super().at_one_point(t, z)
        gain, shift = self._offset(t.reshape(1), z[None])
        return (gain * g + shift)[0]

    def values_and_slopes(self, t: Tensor, z: Tensor, verify: bool) -> tuple[Tensor, list[Tensor]]:
        """Leave out the slopes of the gain and the shift themselves, which are of the size of ε."""
        g, g_z = super().values_and_slopes(t, z, verify)
        gain, shift = (part.reshape(g.shape) for part in self._offset(t, z.reshape(*t.shape, -1)))
        term_gains = self._surrogates.split_outputs(gain)
        scaled = [term_gain[..., None] * slopes for term_gain, slopes in zip(term_gains, g_z, strict=True)]
        return gain * g + shift, scaled


def outputs_of(surrogates: StackedSurrogates, offset: Offset | None) -> SurrogateOutputs:
    return SurrogateOutputs(surrogates) if offset is None else PerturbedOutputs(surrogates, offset)
