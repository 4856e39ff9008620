"""The largest value of a run, and its rivals: the other times at which an error within ε could put it."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from adaptsurr.basics.extremes import local_minima, zoom
from adaptsurr.basics.tensors import F64
from adaptsurr.derivatives.function import Function
from adaptsurr.ode.steppers.step import inside
from adaptsurr.ode.system import OdeSystem
from adaptsurr.ode.trajectory import Trajectory
from adaptsurr.sensitivity.functionals import Functionals, move_with_events, read
from adaptsurr.sensitivity.linearisation import Linearisation

_SUMMITS = 6  # the highest local maxima, which get a node and are rivals
_WINDOWS = 6  # equal times, each with its highest point as a rival, since a bound grows along a run


class Summits(NamedTuple):
    """The highest local maxima that are not at a jump or an end: (n_s, m) each. NaN fills the rows."""

    t: Tensor
    reach: Tensor  # a short time, beyond which each is surely on its flank

    @property
    def marks(self) -> Tensor:
        times = torch.cat([self.t - self.reach, self.t, self.t + self.reach]).flatten()
        return times[times.isfinite()]


def find_summits(system: OdeSystem, trajectory: Trajectory, function: Function) -> Summits:
    def depth(t: Tensor) -> Tensor:
        return -system.value(function, t, trajectory.states(t)).nan_to_num(-torch.inf)

    knots, large = trajectory.knots, system.form.large
    starts, ends = knots[:-1, None], knots[1:, None]
    steps = starts.lerp(ends, torch.linspace(0, 1, 3 if large else 7, dtype=F64)).clamp(*inside(starts, ends))
    even = torch.linspace(knots[0], knots[-1], 256 if large else 1024, dtype=F64)
    t = trajectory.times(torch.cat([steps.flatten(), even]).unique())
    # The two samples at a knot differ by rounding alone, and must not make a summit of a slope.
    keep = torch.nn.functional.pad(t.amax(0).diff() > 1e-12 * knots.abs().max(), (0, 1), value=True)
    at, real = local_minima(depth(t := t[:, keep]), 12 if large else 64)
    times, depths, widths = zoom(depth, t, at, 12)
    jumps = knots.new_tensor([knots[0], knots[-1], *system.form.breakpoints, *(f.time for f in trajectory.firings)])
    clear = real & ((times[..., None] - jumps).abs().amin(-1) > 100 * widths)
    highest = depths.masked_fill(~clear, torch.inf).argsort(1)[:, :_SUMMITS]
    return Summits(times.masked_fill(~clear, torch.nan).gather(1, highest), 64 * widths.gather(1, highest))


def peak(linearisation: Linearisation, function: Function, summits: Summits, with_rivals: bool) -> Functionals:
    """The peak, then its rivals."""
    system, mesh = linearisation.system, linearisation.mesh
    t, index = mesh.node_times, torch.arange(len(mesh.t))
    x = linearisation.trajectory.states(t)
    z = system.inputs(t, x)
    g = system.outputs(t, z)
    values = system.value(function, t, x, g)

    # The nodes round a summit all stand for it.
    near = (mesh.t[:, None] - summits.t[:, None]).abs() <= 1.5 * summits.reach[:, None]
    summit = near.int().argmax(-1)
    centres = torch.searchsorted(mesh.t, summits.t.nan_to_num(0)).clamp(max=len(index) - 1)
    owner = torch.where(near.any(-1), centres.gather(1, summit), index)
    values = values.gather(1, owner)

    chosen = [values.argmax(1, keepdim=True)]
    if with_rivals:
        epsilon = system.surrogates.error_bound(z)
        raised = torch.maximum(*(system.value(function, t, x, g + sign * epsilon) for sign in (1, -1)))
        window = ((t - t[:, :1]) / (t[:, -1:] - t[:, :1]) * _WINDOWS).long().clamp(max=_WINDOWS - 1)
        chosen += [local_minima(-values, _SUMMITS)[0], local_minima(-raised.nan_to_num(-torch.inf), 2)[0]]
        chosen += [values.masked_fill(window != k, -torch.inf).argmax(1, keepdim=True) for k in range(_WINDOWS)]
    nodes = owner.gather(1, torch.cat(chosen, 1))
    reach = torch.where(near.any(-1), summits.reach.gather(1, summit), 0).gather(1, nodes)

    found, rate = read(linearisation, function, nodes, t.gather(1, nodes))
    move_with_events(linearisation, found, rate)
    return _across_corners(linearisation, function, found, reach) if reach.any() else found


def _across_corners(linearisation: Linearisation, function: Function, found: Functionals, reach: Tensor) -> Functionals:
    """Where two flanks meet in a corner, the top moves by a mean of theirs, weighed by each other's steepness."""
    mesh = linearisation.mesh
    top = mesh.t[found.nodes[..., 0]]
    left, right = (torch.searchsorted(mesh.t, top + side * reach).clamp(max=len(mesh.t) - 1) for side in (-1, 1))
    for switch in linearisation.switches:  # its saltation must lie between the flanks
        member, k = switch.member, switch.interval
        close = (top[member] - top[member].clamp(*mesh.t[k : k + 2])).abs() <= 1e-5 * (mesh.t[-1] - mesh.t[0])
        left[member, close], right[member, close] = (
            left[member, close].clamp(max=k),
            right[member, close].clamp(min=k + 1),
        )
    sides, count = torch.cat([left, right], 1), left.shape[1]
    both, rates = read(linearisation, function, sides, mesh.node_times.gather(1, sides))
    up, down = both.columns(slice(count)), both.columns(slice(count, None))
    rising, falling = rates.split(count, 1)
    corner = (reach > 0) & (rising > 0) & (falling < 0)
    flanks = (
        up.scaled(corner * (falling / (falling - rising)).nan_to_num(0)),
        down.scaled(corner * (rising / (rising - falling)).nan_to_num(0)),
    )
    for field, first, second in zip(found[1:], flanks[0][1:], flanks[1][1:], strict=True):
        field[corner] = torch.stack([first[:, :, 0], second[:, :, 0]], 2)[corner]
    return found
