"""Build the mesh: the solver's steps, cut finer for what the solver never saw.

A solver follows x alone. It does not resolve ε, the running cost or f_g, nor, where x is at rest, the motion of a
perturbation. So its steps are cut three times: for the eigenvalues of A, round the jumps of ĝ, and for the quadrature.
"""

from __future__ import annotations

import torch
from torch import Tensor

from adaptsurr.basics.spacing import subdivided
from adaptsurr.ode.steppers.step import Accuracy
from adaptsurr.ode.system import OdeSystem
from adaptsurr.ode.trajectory import Trajectory, out_of_work
from adaptsurr.sensitivity.mesh import radau_rule
from adaptsurr.sensitivity.mesh.integrands import choose_integrands
from adaptsurr.sensitivity.mesh.mesh import Mesh, points_within
from adaptsurr.sensitivity.mesh.path_values import PathValues
from adaptsurr.sensitivity.mesh.quadrature import resolve_integrands
from adaptsurr.sensitivity.mesh.rules import MeshRules
from adaptsurr.sensitivity.mesh.surrogate_jumps import resolve_surrogate_jumps
from adaptsurr.sensitivity.mesh.time_scales import resolve_time_scales


def build_mesh(
    system: OdeSystem, trajectory: Trajectory, rules: MeshRules, accuracy: Accuracy, read_times: Tensor, panels: int
) -> tuple[Mesh, PathValues]:
    """Return the mesh, and the values at its Radau points, some of which are known from building it.

    Each of the `read_times` gets a node, and no panel is longer than the span over `panels`. The running cost is
    integrated to the relative tolerance of `accuracy`, whose limit on the work applies here too.
    """
    edges = resolve_time_scales(system, trajectory, rules, read_times, panels)
    if rules.panel_work * len(edges) > accuracy.work:
        raise out_of_work(system, trajectory, edges[-1].item(), accuracy.work)
    edges = resolve_surrogate_jumps(system, trajectory, edges)
    integrands = choose_integrands(system, rules)
    resolved = resolve_integrands(system, trajectory, edges, integrands, accuracy.rtol)

    n_panels = len(resolved.edges) - 1
    nodes = subdivided(resolved.edges, torch.full((n_panels,), 2))
    times = trajectory.times(points_within(nodes[:-1], nodes[1:], radau_rule.POINTS))
    mesh = Mesh(
        t=nodes,
        lengths=trajectory.times(nodes).diff(),
        times=times,
        quadrature_error=resolved.quadrature_error,
        work=rules.panel_work * len(nodes) / 2,
    )
    return mesh, PathValues(system, trajectory, times, **resolved.known_values)
