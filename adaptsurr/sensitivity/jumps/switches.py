"""Jumps of f or l that depend on the state, as in torch.where(x > 1, a, b).

Autograd sees only the smooth sides. But a perturbation also moves the switch, and the time gained or lost at the other
rate adds to δx: the saltation term. The switching surfaces are not known, so all of this is found by bisection.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from adaptsurr.basics.tensors import EIGHTHS, F64
from adaptsurr.ode.system import OdeSystem
from adaptsurr.ode.trajectory import Trajectory
from adaptsurr.sensitivity.mesh.mesh import Mesh
from adaptsurr.sensitivity.mesh.path_values import PathValues

_SMALLEST = 1e-5  # jump that counts, as a share of the rate's mean size
_NUDGE = 1e-7  # of a state or an output, as a share of its largest size
_MOST_WORK = 500_000  # switches times the square of the states and outputs
_BATCH = 2_000_000  # numbers in the states at which rates are evaluated at once
_BLOCK = 100_000  # rates that are compared at once, so that they stay in the cache
_SMOOTH_ORDER = 4  # of the differences that tell a jump from a smooth change, which each order shrinks about tenfold
_DEPTHS = 12  # passes that close in on a jump, of which each keeps an eighth
_TELLING_DEPTH = 3  # at which a jump is told from a steep change. Much deeper, the states move in steps of rounding


class Switch(NamedTuple):
    member: int
    interval: int
    point: int  # the interval's first Radau point after it
    by_state: Tensor  # what δx adds to itself there: (n, n_x)
    by_output: Tensor  # and what δ adds: (n, n_g)


def find_switches(mesh: Mesh, samples: PathValues) -> Iterator[Switch]:
    """The `samples` are at the mesh's Radau points."""
    system, trajectory = samples.system, samples.trajectory
    work = (system.n_x + system.n_g) ** 2 if system.form.large else 0  # for each switch
    if work > _MOST_WORK and system.trial:
        return  # the search could only warn again, and each turn of a replay's error would be a suspect
    t, rates = mesh.times.flatten(1), samples.rates.flatten(1, 2)
    shares = mesh.weights.flatten(1) / mesh.lengths.sum(1, keepdim=True)
    width = max(_BLOCK // rates[:, 0].numel(), 1)
    blocks = zip(shares[:, None].split(width, 2), rates.split(width, 1), strict=True)
    size = torch.stack([share @ block.abs() for share, block in blocks]).sum(0).clamp(min=1e-300)
    declared = t.new_tensor(sorted([*system.form.breakpoints, *(firing.time for firing in trajectory.firings)]))
    suspect = _suspects(t, rates, size, declared)
    if not suspect.any():
        return

    def along(times: Tensor) -> Tensor:
        return system.rates(times, trajectory.states(times))

    def scaled(times: Tensor) -> Tensor:
        return along(times) / size[:, None]

    pair = _first_of(suspect)
    batches = pair.split(max(_BLOCK // (len(EIGHTHS) * size.numel()), 1), 1)
    narrowed = [_narrow(scaled, t.gather(1, batch), t.gather(1, batch + 1)) for batch in batches]
    ends, clear = (torch.cat(parts, 1) for parts in zip(*narrowed, strict=True))
    kept = clear.any(-1).any(0)
    pair, ends, clear = pair[:, kept], ends[:, kept], clear[:, kept]
    if not clear.any():
        return
    for firing in trajectory.firings:  # a jump at an event is in its crossing already
        clear[firing.member] &= (ends[firing.member, :, :1] - firing.time).abs() > firing.nudge
    before, after = along(ends).unbind(2)
    jump = (before - after).abs()
    counts = suspect.gather(1, pair)[..., None] & clear & (jump > _SMALLEST * size)
    jump, found = torch.where(counts, jump, torch.inf), counts.any(-1)
    if int(found.sum()) * work > _MOST_WORK:
        warnings.warn(
            "The rates jump with the state, in a system too large to find how each jump moves. The first-order bound "
            "leaves that out, though the replay has it. Smooth the switch, or make it an Event.",
            stacklevel=2,
        )
        return
    sizes = torch.cat([samples.x, samples.g], -1).abs().amax((1, 2))
    nudges = _NUDGE * torch.where(sizes > 0, sizes, 1.0)
    at_once = max(1, _BATCH // (32 * nudges.numel() * nudges.shape[1]))
    for ks in found.any(0).nonzero().flatten().split(at_once) if found.any() else ():
        effects = _saltation(system, trajectory, ends[:, ks, 0], before[:, ks], jump[:, ks], nudges)
        for member, k in found[:, ks].nonzero().tolist():
            interval, point = divmod(int(pair[member, ks[k]]) + 1, 3)
            yield Switch(member, interval, point, *effects[member, k].T.split([system.n_x, system.n_g], 1))


def _suspects(t: Tensor, rates: Tensor, size: Tensor, breakpoints: Tensor) -> Tensor:
    """Pairs of neighbouring points between which a rate changes far faster than on either side: (n_s, 3 N − 1)."""
    dt = t.diff()[..., None]
    pairs, width = dt.shape[1], max(_BLOCK // size.numel(), 1)
    sudden = torch.zeros_like(t[:, 1:], dtype=torch.bool)
    for start in range(0, pairs, width):
        stop = min(start + width, pairs)
        low, high = max(start - 1, 0), min(stop + 1, pairs)  # with a pair to spare on each side
        change = rates[:, low : high + 1].diff(dim=1).abs_().div_(size)
        slope = torch.nn.functional.pad((change / dt[:, low:high]).nan_to_num_(0, 0), (0, 0, 1, 1))
        excess = change.addcmul_(dt[:, low:high], torch.maximum(slope[:, :-2], slope[:, 2:]), value=-3)
        sudden[:, start:stop] = excess.amax(-1)[:, start - low : stop - low] > _SMALLEST
    declared = torch.searchsorted(breakpoints, t.contiguous()).diff() > 0
    return sudden & ~declared & (t[:, 1:] < t[:, -1:])


def _first_of(suspect: Tensor) -> Tensor:
    """The places of each member's suspects. Other places fill the rows of those that have fewer: (n_s, m)."""
    return suspect.int().argsort(dim=1, descending=True, stable=True)[:, : int(suspect.sum(1).max())]


def _narrow(function: Callable[[Tensor], Tensor], start: Tensor, end: Tensor) -> tuple[Tensor, Tensor]:
    """Close in on the largest change, which vanishes unless it is a jump or rounding noise.

    From (n_s, m) twice: the ends (n_s, m, 2), and which rates (n_s, m, n) change far more there than right beside.
    Most suspects are only the ripple of a solver at its limit of stability. Each is dropped once it proves smooth.
    """
    ends, left = torch.stack([start, end], -1), torch.arange(start.shape[1])
    rough = torch.ones_like(start, dtype=torch.bool)
    for depth in range(_DEPTHS):
        times = ends[:, left, :1].lerp(ends[:, left, 1:], EIGHTHS)
        changes = function(times).diff(dim=2)
        rough[:, left] &= _may_jump(changes)
        sizes = changes.abs()
        if depth == 0:
            clear = torch.zeros_like(sizes[:, :, 0], dtype=torch.bool)
        if depth == _TELLING_DEPTH:
            largest = sizes.amax(2)
            clear[:, left] = (largest > 10 * sizes.quantile(0.6, dim=2)) & (largest > _SMALLEST / 2)
            rough &= clear.any(-1)
        steepest = sizes.amax(-1).argmax(-1, keepdim=True)
        ends[:, left] = times.gather(2, torch.cat([steepest, steepest + 1], -1))
        left = rough.any(0).nonzero()[:, 0]
        if not len(left):
            break
    return ends, clear & rough[..., None]


def _may_jump(changes: Tensor) -> Tensor:
    """A jump shows at its full size, or more, in a high difference of the changes: (n_s, m, 8, n) -> (n_s, m)."""
    return ~(changes.diff(n=_SMOOTH_ORDER, dim=2).abs().amax((2, 3)) <= _SMALLEST / 2)


def _saltation(
    system: OdeSystem, trajectory: Trajectory, time: Tensor, before: Tensor, jump: Tensor, nudges: Tensor
) -> Tensor:
    """The switches at `time` (n_s, m), differentiated by each entry of x and g: (n_s, m, n_x + n_g, n).

    Nudged up and down, the incoming line is on different sides for a short while, as long before `time` as after.
    The difference of the rates is integrated over that while. `jump` is infinite for a rate that has none.
    """
    n_x, (t0, tf) = system.n_x, system.form.t_span
    moves, origin = torch.diag_embed(nudges)[:, None, :, None], trajectory.states(time)[:, :, None, None]
    before, jump = before[:, :, None, None], jump[:, :, None, None]

    def difference(delay: Tensor) -> Tensor:
        t = (time[..., None, None] + delay).clamp(t0, tf)
        sides = []
        for move in (moves, -moves):
            x = origin + move[..., :n_x] + delay[..., None] * before[..., :n_x]
            sides.append(system.rates(t, x, system.g(t, x) + move[..., n_x:]))
        return (sides[0] - sides[1]).nan_to_num(0, 0, 0) * jump.isfinite()

    def height(delay: Tensor) -> Tensor:
        return (difference(delay).abs() / jump).amax(-1)

    reach = torch.nn.functional.pad((tf - t0) * 4.0 ** torch.arange(-26, -2, dtype=F64), (1, 0))
    delays = reach.expand(*time.shape, nudges.shape[1], -1)
    start = height(delays[..., :1])
    for _ in range(7):
        first = (height(delays) < 0.2 * start).int().argmax(-1, keepdim=True).clamp(min=1)
        delays = delays.gather(3, first - 1).lerp(delays.gather(3, first), EIGHTHS)
    inner, outer = height(delays[..., ::8]).split(1, -1)
    length = delays[..., 4:5] * ((start > 1e-3) & (inner > 1.5 * outer))  # else the difference is a smooth one
    return difference(length * (torch.arange(32, dtype=F64) + 0.5) / 32).mean(3) * length / nudges[:, None, :, None]
