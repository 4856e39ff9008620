"""The model along a trajectory, evaluated once and shared by the mesh, the switches and the bounds."""

from __future__ import annotations

from functools import cached_property

import torch
from torch import Tensor

from adaptsurr.basics.tensors import F64
from adaptsurr.ode.system import OdeSystem
from adaptsurr.ode.trajectory import Trajectory


class PathValues:
    """Values at `times` (n_s, K, m), of which each row of m lies within one of the solver's steps.

    Each is evaluated when it is first read, unless it is among those already `known`.
    """

    def __init__(self, system: OdeSystem, trajectory: Trajectory, times: Tensor, **known: Tensor) -> None:
        self.system, self.trajectory, self.times = system, trajectory, times
        vars(self).update(known)

    @cached_property
    def x(self) -> Tensor:
        return states_within_steps(self.trajectory, self.times)

    @cached_property
    def z(self) -> Tensor:
        return self.system.inputs(self.times, self.x)

    @cached_property
    def g(self) -> Tensor:
        return self.system.outputs(self.times, self.z)

    @cached_property
    def epsilon(self) -> Tensor:
        return self.system.surrogates.error_bound(self.z)

    @cached_property
    def rates(self) -> Tensor:
        """f and l end to end."""
        return self.system.rates(self.times, self.x, self.g)

    def forget(self, *names: str) -> None:
        """Free the memory of these values. They are evaluated again if they are read."""
        for name in names:
            vars(self).pop(name, None)


def states_within_steps(trajectory: Trajectory, times: Tensor) -> Tensor:
    """`Trajectory.states` for times (n_s, K, m) whose rows each lie within one step, and so share its polynomial."""
    coefficients, position, _ = _polynomials(trajectory, times)
    powers = torch.arange(coefficients.shape[-2], dtype=F64)
    # The constant comes last, so that a small change beside a large offset is rounded only once.
    return (position ** powers[1:] @ coefficients[..., 1:, :]).add_(coefficients[..., :1, :])


def slopes_within_steps(trajectory: Trajectory, times: Tensor) -> Tensor:
    """`Trajectory.slopes` for such times."""
    coefficients, position, length = _polynomials(trajectory, times)
    powers = torch.arange(1, coefficients.shape[-2], dtype=F64)
    return (powers * position ** (powers - 1) / length) @ coefficients[..., 1:, :]


def _polynomials(trajectory: Trajectory, times: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Each row's coefficients (n_s, K, 5, n_x), the positions in its step (n_s, K, m, 1), and that step's length."""
    knots = trajectory.knots
    step = torch.searchsorted(knots[1:-1], times[..., times.shape[-1] // 2].contiguous())
    members = torch.arange(len(times))[:, None]
    rows = (members * (len(knots) - 1) + step).flatten()
    coefficients = trajectory.coefficients.flatten(0, 1).index_select(0, rows).unflatten(0, step.shape)
    length = knots.diff()[step][..., None, None]
    return coefficients, (times - knots[step][..., None])[..., None] / length, length
