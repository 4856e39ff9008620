"""The choices in building a mesh that depend on the size of the system. `backends` gives their values."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor

from adaptsurr.ode.system import OdeSystem
from adaptsurr.ode.trajectory import Trajectory
from adaptsurr.sensitivity.mesh.spectrum import Spectrum

MAX_PANELS = 250_000
"""The most panels that the dynamics may ask for. It limits the time and memory of an analysis."""


@dataclass(frozen=True, kw_only=True)
class Grading:
    """Panel edges that close in geometrically on a time, to resolve a boundary layer of the adjoint before it.

    Attributes:
        widest: The distance of the furthest edge, in panels of the coarsest mesh allowed.
        ratio: Each edge's distance as a share of the one before.
        rate_factor: The nearest edge lies within 1 / (rate_factor · |μ|), for the largest eigenvalue μ of A.
    """

    widest: float
    ratio: float
    rate_factor: float


@dataclass(frozen=True, kw_only=True)
class MeshRules:
    """How a mesh is built.

    Attributes:
        spectrum: Returns the eigenvalues of A, or estimates of them, at some of the given times.
        panel_work: What a panel costs, in calls of the right-hand side.
        grading: How the adjoint's boundary layers are resolved.
        grades_only_if_stiff: Whether a system that is not stiff can do without that.
        averages_over_states: Whether the quadrature is tested on means over the states, and not on each state.
    """

    spectrum: Callable[[OdeSystem, Trajectory, Tensor], Spectrum]
    panel_work: float
    grading: Grading
    grades_only_if_stiff: bool
    averages_over_states: bool
