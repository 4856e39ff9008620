"""How fast perturbations can turn, grow and decay along a trajectory, which sets the mesh."""

from __future__ import annotations

import torch
from torch import Tensor

from adaptsurr.basics.tensors import evenly_spaced
from adaptsurr.derivatives.sparse_batch import SparseBatch
from adaptsurr.ode.system import OdeSystem
from adaptsurr.ode.trajectory import Trajectory


def eigenvalues(system: OdeSystem, trajectory: Trajectory, t: Tensor) -> tuple[Tensor, Tensor]:
    """Indices into t (as many as are cheap) and the eigenvalues of A there, or stand-ins: (n,), (n_s, n, m).

    This is also where the derivatives are verified along the trajectory. A replay relies on that.
    """
    n_s, n_x, large = system.n_s, system.n_x, system.form.large
    verified = evenly_spaced(len(t), max(4, min(24, 2000 // (n_s * n_x))))
    at = evenly_spaced(len(t), 32 if large else max(8, int(3e7 / (n_s * max(n_x, 12) ** 3))))
    verify = not system.trial
    if verify and not verified.equal(at):
        times = trajectory.times(t[verified])
        (system.sparse_jacobians if large else system.jacobians)(times, trajectory.states(times), verify=True)
        verify = False
    times = trajectory.times(t[at])
    if large:
        _, entries, _ = system.sparse_jacobians(times, trajectory.states(times), verify=verify)
        return at, _stand_ins(entries).unflatten(0, times.shape)
    a = system.jacobians(times, trajectory.states(times), verify=verify).a[..., :n_x, :n_x]
    return at, torch.linalg.eigvals(a.nan_to_num(0, 0, 0))


def _stand_ins(a: SparseBatch) -> Tensor:
    """For each state its own rate, and the frequency of its pairs of entries of opposite sign. Then the largest size.

    None depends on the states' units. True eigenvalues would mislead here: those of advection are half its real rate.
    """
    n, values = a.shape[0], a.values.nan_to_num(0, 0, 0)
    places = a.rows * n + a.columns
    mirror = torch.searchsorted(places, a.columns * n + a.rows).clamp(max=max(len(places) - 1, 0))
    opposed = (-values * values[:, mirror] * (places[mirror] == a.columns * n + a.rows)).clamp(min=0).sqrt()
    ones = values.new_ones(len(values), n, 1)
    own, turning = (a.with_values(part).times(ones)[..., 0] for part in (values * (a.rows == a.columns), opposed))

    size, vector, radius = a.with_values(values.abs()), ones, ones[:, 0, 0]
    for _ in range(8):  # the power method, by two steps at a time since a wave passes between two kinds of state
        vector = size.times(size.times(vector))
        radius = vector.amax((1, 2))
        vector = vector / radius.clamp(min=1e-300)[:, None, None]
    # An interval of 2.5 over this size is stable. The mesh gives a true eigenvalue 1.5, for accuracy.
    return torch.cat([torch.complex(own, turning), -0.6 * radius.sqrt()[:, None]], 1)
