"""A peak: the largest value that a function c(t, x, g) takes in a run.

To first order, a peak changes as c does at the peak's own time. But an error within ε may lift another part of the run
above it. So c is also differentiated at some *competing maxima*, and the peak's bound covers what they can gain.

There are two steps. `find_local_maxima` searches the solver's interpolant, so that the mesh can have nodes at the
maxima. `peak_and_competitors` then chooses among the nodes.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from adaptsurr.basics.extremes import local_minima, locate_minima
from adaptsurr.basics.tensors import F64
from adaptsurr.derivatives.function import Function
from adaptsurr.ode.system import OdeSystem
from adaptsurr.ode.trajectory import Trajectory
from adaptsurr.sensitivity.functionals import Functionals, move_with_events, read_at_nodes
from adaptsurr.sensitivity.linearisation import Linearisation
from adaptsurr.sensitivity.mesh.mesh import Mesh, points_within

# Each competitor costs one more column of the adjoint.
_HIGHEST_MAXIMA = 6  # local maxima that get a node and compete
_RAISED_MAXIMA = 2  # the highest under ĝ ± ε, which compete too
_WINDOWS = 6  # equal parts of the run, whose highest points compete too, since a bound grows along a run

_SAME_TIME = 1e-12  # share of the largest time, within which two samples differ by rounding alone
_ZOOM_PASSES = 12  # each keeps a quarter, so a maximum is bracketed to 6e-8 of its first bracket
_FLANK = 64  # widths of that bracket. So far from a maximum, a point is surely on its flank
_CLEAR_OF_JUMPS = 100  # widths. A maximum nearer to a jump or an end, where a flank would not fit, lies at that jump
_FLANKS_COVERED = 1.5  # times the distance to a flank: enough to include the flank's node, whatever the rounding
_SWITCH_AT_CORNER = 1e-5  # share of the span, within which a switch is taken to be what makes the corner


@dataclass(frozen=True, kw_only=True)
class PeakSampling:
    """How densely a trajectory is searched for maxima. More samples find narrower ones, and take longer.

    Attributes:
        per_step: Samples in each of the solver's steps, with its ends.
        over_the_span: Evenly spaced samples, since c may change faster than the states do.
        candidates: The most local maxima of the samples that are then located precisely.
    """

    per_step: int
    over_the_span: int
    candidates: int


class LocalMaxima(NamedTuple):
    """The highest local maxima that are not at a jump or an end: (n_s, m) each."""

    t: Tensor  # NaN where a member has fewer
    flank: Tensor  # a short time before and after each, at which c surely rises and falls

    @property
    def node_times(self) -> Tensor:
        """The times at which the mesh needs nodes: each maximum, and its two flanks."""
        times = torch.cat([self.t - self.flank, self.t, self.t + self.flank]).flatten()
        return times[times.isfinite()]


def find_local_maxima(
    system: OdeSystem, trajectory: Trajectory, function: Function, sampling: PeakSampling
) -> LocalMaxima:
    """Return the highest local maxima of function(t, x, g) along the trajectory."""

    def negated(t: Tensor) -> Tensor:
        return -system.value(function, t, trajectory.states(t)).nan_to_num(-torch.inf)

    t = _sample_times(trajectory, sampling)
    candidates, exists = local_minima(negated(t), sampling.candidates)
    times, negated_values, widths = locate_minima(negated, t, candidates, _ZOOM_PASSES)

    knots = trajectory.knots
    firing_times = [firing.time for firing in trajectory.firings]
    jumps = knots.new_tensor([knots[0], knots[-1], *system.form.breakpoints, *firing_times])
    to_nearest_jump = (times[..., None] - jumps).abs().amin(-1)
    is_interior = exists & (to_nearest_jump > _CLEAR_OF_JUMPS * widths)
    highest = negated_values.masked_fill(~is_interior, torch.inf).argsort(1)[:, :_HIGHEST_MAXIMA]
    return LocalMaxima(
        t=times.masked_fill(~is_interior, torch.nan).gather(1, highest),
        flank=_FLANK * widths.gather(1, highest),
    )


def _sample_times(trajectory: Trajectory, sampling: PeakSampling) -> Tensor:
    """Return the rising times (n_s, n_t) at which to look for maxima."""
    knots = trajectory.knots
    in_steps = points_within(knots[:-1], knots[1:], torch.linspace(0, 1, sampling.per_step, dtype=F64))
    even = torch.linspace(knots[0], knots[-1], sampling.over_the_span, dtype=F64)
    t = trajectory.times(torch.cat([in_steps.flatten(), even]).unique())
    # The two samples at a knot differ by rounding alone, which must not make a maximum on a slope.
    is_distinct = t.amax(0).diff() > _SAME_TIME * knots.abs().max()
    return t[:, pad(is_distinct, (0, 1), value=True)]


def peak_and_competitors(linearisation: Linearisation, function: Function, maxima: LocalMaxima) -> Functionals:
    """Return the peak in the first column, and its competing maxima in the others. A trial has no competitors."""
    system = linearisation.system
    t = linearisation.mesh.node_times
    x = linearisation.trajectory.states(t)
    z = system.inputs(t, x)
    g = system.outputs(t, z)
    representative, flank = _merge_nodes_round_maxima(linearisation.mesh, maxima)
    values = system.value(function, t, x, g).gather(1, representative)

    chosen = [values.argmax(1, keepdim=True)]
    if not system.trial:
        epsilon = system.surrogates.error_bound(z)
        # This only nominates competitors, each of which then gets its own worst case. So mixed signs are not tried.
        raised = torch.maximum(system.value(function, t, x, g + epsilon), system.value(function, t, x, g - epsilon))
        chosen += _competing_nodes(t, values, raised)
    nodes = representative.gather(1, torch.cat(chosen, 1))
    flank = flank.gather(1, nodes)

    candidates, rate = read_at_nodes(linearisation, function, nodes, t.gather(1, nodes))
    move_with_events(linearisation, candidates, rate)
    if flank.any():
        _differentiate_corners(linearisation, function, candidates, flank)
    return candidates


def _merge_nodes_round_maxima(mesh: Mesh, maxima: LocalMaxima) -> tuple[Tensor, Tensor]:
    """Return the node that represents each node, and the time to its flanks: (n_s, N + 1) each.

    The nodes round a maximum are all represented by the one at its top. Any other represents itself, and has no flanks.
    """
    is_near = (mesh.t[:, None] - maxima.t[:, None]).abs() <= _FLANKS_COVERED * maxima.flank[:, None]
    is_near_any = is_near.any(-1)
    which = is_near.int().argmax(-1)
    tops = mesh.node_at(maxima.t.nan_to_num(0))  # any time will do for a missing maximum, which no node is near
    representative = torch.where(is_near_any, tops.gather(1, which), torch.arange(len(mesh.t)))
    flank = torch.where(is_near_any, maxima.flank.gather(1, which), 0)
    return representative, flank


def _competing_nodes(t: Tensor, values: Tensor, raised: Tensor) -> list[Tensor]:
    """Return groups of nodes (n_s, any) that could hold the peak. `raised` has the larger value under ĝ ± ε."""
    # Where there are fewer maxima, other nodes fill the places. That does no harm, since any node may compete.
    highest, _ = local_minima(-values, _HIGHEST_MAXIMA)
    highest_raised, _ = local_minima(-raised.nan_to_num(-torch.inf), _RAISED_MAXIMA)
    progress = (t - t[:, :1]) / (t[:, -1:] - t[:, :1])
    window = (progress * _WINDOWS).long().clamp(max=_WINDOWS - 1)
    by_window = [values.masked_fill(window != k, -torch.inf).argmax(1, keepdim=True) for k in range(_WINDOWS)]
    return [highest, highest_raised, *by_window]


def _differentiate_corners(
    linearisation: Linearisation, function: Function, candidates: Functionals, flank: Tensor
) -> None:
    """Replace the derivatives of the maxima that have two flanks, in place, by a rule that holds at a corner too.

    Two lines with slopes s₁ > 0 > s₂ that are raised by δ₁ and δ₂ meet higher by (s₂ δ₁ − s₁ δ₂) / (s₂ − s₁).
    """
    left, right = _flank_nodes(linearisation, candidates.nodes[..., 0], flank)
    count = candidates.n_columns
    nodes = torch.cat([left, right], 1)
    flanks, slopes = read_at_nodes(linearisation, function, nodes, linearisation.mesh.node_times.gather(1, nodes))
    left_slope, right_slope = slopes.split(count, 1)
    is_corner = (flank > 0) & (left_slope > 0) & (right_slope < 0)
    # Equal slopes divide by zero, but they make no corner, so their shares are not used.
    left_share = (right_slope / (right_slope - left_slope)).nan_to_num(0)
    right_share = (left_slope / (left_slope - right_slope)).nan_to_num(0)
    from_left = flanks.columns(slice(count)).scaled(left_share.where(is_corner, 0))
    from_right = flanks.columns(slice(count, None)).scaled(right_share.where(is_corner, 0))
    for name in ("nodes", "by_state", "points", "by_output"):  # each flank fills one slot
        slots = torch.stack([getattr(from_left, name)[:, :, 0], getattr(from_right, name)[:, :, 0]], 2)
        getattr(candidates, name)[is_corner] = slots[is_corner]


def _flank_nodes(linearisation: Linearisation, tops: Tensor, flank: Tensor) -> tuple[Tensor, Tensor]:
    """Return the nodes (n_s, r) on the left and right flanks of the nodes `tops`."""
    mesh = linearisation.mesh
    t = mesh.t[tops]
    left = mesh.node_at(t - flank)
    right = mesh.node_at(t + flank)
    span = mesh.t[-1] - mesh.t[0]
    for switch in linearisation.switches:  # if one makes the corner, its saltation must lie between the flanks
        member = switch.member
        k = switch.interval
        to_interval = (t[member] - t[member].clamp(mesh.t[k], mesh.t[k + 1])).abs()
        is_close = to_interval <= _SWITCH_AT_CORNER * span
        left[member, is_close] = left[member, is_close].clamp(max=k)
        right[member, is_close] = right[member, is_close].clamp(min=k + 1)
    return left, right
