"""How the mesh and the linearisation differ between a small system (dense Jacobians) and a large one (sparse)."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from adaptsurr.sensitivity.dense.linearisation import DenseLinearisation
from adaptsurr.sensitivity.jumps.switches import find_switches
from adaptsurr.sensitivity.linearisation import Linearisation
from adaptsurr.sensitivity.mesh.mesh import Mesh
from adaptsurr.sensitivity.mesh.path_values import PathValues
from adaptsurr.sensitivity.mesh.rules import Grading, MeshRules
from adaptsurr.sensitivity.mesh.spectrum import dense_spectrum, sparse_spectrum
from adaptsurr.sensitivity.peaks import PeakSampling
from adaptsurr.sensitivity.sparse.linearisation import SparseLinearisation
from adaptsurr.statement.form import StandardForm

TRACE_SHARE = 1e-4
"""The size assumed for a state that is zero, as a share of the largest state. It may be a trace species, so it is
taken to be small. A smaller share would cost steps on states that turn out to be large."""


@dataclass(frozen=True, kw_only=True)
class Backend:
    """How a system of one size is meshed, searched and linearised.

    Attributes:
        mesh_rules: How the mesh is built.
        peak_sampling: How densely the trajectory is searched for a peak.
        linearise: Takes the mesh, the values at its Radau points, and whether A and B may be interpolated. Returns the
            linearisation, and the values with any that it found on the way.
        zero_site_share: Takes the place of `TRACE_SHARE` where the first term is evaluated at several sites.
    """

    mesh_rules: MeshRules
    peak_sampling: PeakSampling
    linearise: Callable[[Mesh, PathValues, bool], tuple[Linearisation, PathValues]]
    zero_site_share: float


def backend_for(form: StandardForm) -> Backend:
    """Return the backend that suits the number of states."""
    return SPARSE if form.large else DENSE


def _linearise_densely(mesh: Mesh, path: PathValues, interpolate: bool) -> tuple[Linearisation, PathValues]:
    switches = find_switches(mesh, path)
    return DenseLinearisation(path.system, path.trajectory, mesh, switches, interpolate), path


def _linearise_sparsely(mesh: Mesh, path: PathValues, interpolate: bool) -> tuple[Linearisation, PathValues]:
    """Sparse Jacobians are never interpolated, and taking them gives the values along the path as well."""
    linearisation = SparseLinearisation(path.system, path.trajectory, mesh)
    return linearisation, linearisation.path


DENSE = Backend(
    mesh_rules=MeshRules(
        spectrum=dense_spectrum,
        panel_work=0.5,  # all the intervals are treated in batched calls
        grading=Grading(widest=1.0, ratio=0.5, rate_factor=1.0),
        grades_only_if_stiff=True,
        averages_over_states=False,
    ),
    peak_sampling=PeakSampling(per_step=7, over_the_span=1024, candidates=64),
    linearise=_linearise_densely,
    zero_site_share=TRACE_SHARE,
)

SPARSE = Backend(
    mesh_rules=MeshRules(
        spectrum=sparse_spectrum,
        panel_work=3.0,  # a sweep steps through the intervals one at a time
        # The adjoint starts as a spike among the cells and spreads slowly, even if the system is not stiff. So its
        # boundary layer is graded from further away, more gently, and down to thinner panels.
        grading=Grading(widest=2.0, ratio=0.7, rate_factor=4.0),
        grades_only_if_stiff=False,
        averages_over_states=True,
    ),
    peak_sampling=PeakSampling(per_step=3, over_the_span=256, candidates=12),  # fewer, since each costs more
    linearise=_linearise_sparsely,
    zero_site_share=1e-2,  # the states are cells of one field, so one that is zero is no trace species
)
