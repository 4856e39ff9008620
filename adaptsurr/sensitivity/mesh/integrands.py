"""The functions of time that the mesh's quadrature must resolve.

An answer integrates the running cost l. A bound integrates |Bᵀλ| ε as well, but λ is not known until there is a mesh.
So ε and B are resolved separately, and B is seen through the change of the rates when g is nudged.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from adaptsurr.ode.system import OdeSystem
from adaptsurr.sensitivity.mesh.path_values import PathValues
from adaptsurr.sensitivity.mesh.rules import MeshRules

_NUDGE = 1e-5  # share of g's size: small enough for a linear effect, and large enough to stand clear of rounding
_BLOCK = 100_000  # numbers in the states of the panels that are sampled at once, so that they stay in the cache


class Sampled(NamedTuple):
    """k integrands at the seven points of P panels: (n_s, P, 7, k) each. The running costs come first."""

    values: Tensor
    magnitudes: Tensor  # of the numbers from which each value is computed, which set its rounding error


class Integrands(ABC):
    """A choice of integrands.

    Attributes:
        resolution: A panel's allowed error, as a share of the whole integral, for all but the running costs. It trades
            the accuracy of a bound against the number of panels.
        reusable: The attributes of `PathValues` that sampling fills in, and that are needed again on the final mesh.
    """

    resolution = 2e-5
    reusable: tuple[str, ...] = ()

    @abstractmethod
    def sample(self, path: PathValues) -> Sampled:
        """Return the integrands at the path's times (n_s, P, 7)."""


def choose_integrands(system: OdeSystem, rules: MeshRules) -> Integrands | None:
    """Return what this system's mesh must resolve, or None if there is nothing."""
    has_many_values = rules.averages_over_states or any(term.sites > 1 for term in system.form.terms)
    if not system.trial:
        return _Means() if has_many_values else _EachOutputAndRate()
    if system.form.running is None:
        return None
    return _RunningCostInBlocks() if has_many_values else _RunningCost()


class _RunningCost(Integrands):
    """l alone, which is all that a trial needs."""

    def sample(self, path: PathValues) -> Sampled:
        cost = path.system.running(path.times, path.x, path.g)
        return Sampled(values=cost, magnitudes=cost)


class _RunningCostInBlocks(_RunningCost):
    """l alone, for a system whose states at all the points would take much memory."""

    def sample(self, path: PathValues) -> Sampled:
        return _joined(map(super().sample, _blocks(path)))


class _EachOutputAndRate(Integrands):
    """l, the ε of each output, and the effect of a nudge of g on each rate."""

    reusable = ("z", "g", "epsilon", "rates")

    def __init__(self) -> None:
        self._nudge: Tensor | None = None  # set by the first call, so that all calls sample the same function

    def sample(self, path: PathValues) -> Sampled:
        if self._nudge is None:
            self._nudge = _NUDGE * (path.g.abs() + path.epsilon).amax((1, 2), keepdim=True)
        cost = path.rates[..., path.system.n_x :]
        effect = path.system.rates(path.times, path.x, path.g + self._nudge) - path.rates
        return Sampled(
            values=torch.cat([cost, path.epsilon, effect], -1),
            magnitudes=torch.cat([cost, path.g, path.rates], -1),
        )


class _Means(Integrands):
    """l, the mean of ε over the sites, and the mean effect of a nudge of g over the states.

    Over many sites the quadrature's errors average out. So a few means stand for them all, at a looser resolution.
    """

    resolution = 1e-4

    def sample(self, path: PathValues) -> Sampled:
        return _joined(self._sample_blocks(path))

    def _sample_blocks(self, path: PathValues) -> Iterator[Sampled]:
        system = path.system
        starting_g = torch.cat([g.flatten() for g in system.surrogates.start])
        nudge = 0.0
        for block in _blocks(path):
            t = block.times
            # Only a running cost needs the true g, which is costly at every site. Without one, g is held at its start.
            g = starting_g.expand(*t.shape, -1) if system.form.running is None else block.g
            cost = system.running(t, block.x, g)
            mean_epsilon, mean_g = system.surrogates.typical_error(block.z)
            if nudge == 0:  # one nudge serves all the blocks, so that their effects can be added
                nudge = _NUDGE * max(g.abs().max().item(), mean_g.max().item())
            f = system.dynamics(t, block.x, g)
            effect = system.dynamics(t, block.x, g + nudge) - f
            yield Sampled(
                values=torch.cat([cost, mean_epsilon, effect.abs_().mean(-1, keepdim=True)], -1),
                magnitudes=torch.cat([cost, mean_g, f.abs().mean(-1, keepdim=True)], -1),
            )


def _blocks(path: PathValues) -> Iterator[PathValues]:
    """Yield the path, a few panels at a time."""
    numbers_per_panel = path.times[:, 0].numel() * path.system.n_x
    for times in path.times.split(max(_BLOCK // numbers_per_panel, 1), 1):
        yield PathValues(path.system, path.trajectory, times)


def _joined(blocks: Iterable[Sampled]) -> Sampled:
    values, magnitudes = zip(*blocks, strict=True)
    return Sampled(torch.cat(values, 1), torch.cat(magnitudes, 1))
