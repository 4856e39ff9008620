"""The mesh of the analysis: the solver's steps, cut finer for what the solver never saw.

A solver follows x alone. It does not resolve ε, the running cost or f_g, nor, where x is at rest, the motion of a
perturbation. The mesh is made of panels of two equal intervals, so that Simpson's rule applies on its nodes.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from adaptsurr.basics.tensors import EIGHTHS, F64, subdivided
from adaptsurr.ode.steppers.step import inside
from adaptsurr.ode.system import OdeSystem
from adaptsurr.ode.trajectory import Trajectory, failure, out_of_work
from adaptsurr.sensitivity.mesh import radau_rule
from adaptsurr.sensitivity.mesh.path_values import PathValues
from adaptsurr.sensitivity.mesh.spectrum import eigenvalues

PANELS = 128  # the fewest
MAX_PANELS = 250_000
_DENSE_PANEL_WORK = 0.5  # what a panel costs, beside one call of the right-hand side
_SPARSE_PANEL_WORK = 3.0  # the same where the sweeps step through each interval in turn
_PASSES = 10  # each cuts an unresolved panel in four
_RESOLUTION = 2e-5  # a panel's allowed quadrature error, as a share of the whole integral
_POOLED_RESOLUTION = 1e-4  # the same for a mean over sites, whose errors average out
_NUDGE = 1e-5  # of g, as a share of its size, to see its effect on the rates
_BLOCK = 100_000  # numbers in the states of the panels that are sampled at once, so that they stay in the cache
_SHARED = "z", "g", "epsilon", "rates"  # the samples that are needed again once the mesh is found


@dataclass(frozen=True)
class Mesh:
    """N intervals, shared by the ensemble. Those beyond a member's end have no length for it."""

    t: Tensor  # nodes: (N + 1,)
    lengths: Tensor  # (n_s, N)
    times: Tensor  # the three Radau points of each interval: (n_s, N, 3)
    quadrature_error: Tensor  # of the running cost: (n_s, n_q)

    @property
    def weights(self) -> Tensor:
        """Quadrature weights at `times`: (n_s, N, 3)."""
        return self.lengths[..., None] * radau_rule.WEIGHTS

    @property
    def node_weights(self) -> Tensor:
        """Simpson weights at the nodes: (n_s, N + 1)."""
        pad = torch.nn.functional.pad
        weights = (pad(self.lengths, (1, 0)) + pad(self.lengths, (0, 1))) / 3
        weights[:, 1::2] *= 2
        return weights

    @property
    def node_times(self) -> Tensor:
        """The nodes as times at which to evaluate, just before any jump there: (n_s, N + 1)."""
        start, _ = inside(self.t[0], self.t[1])
        return torch.cat([start.expand(len(self.times), 1), self.times[..., -1]], 1)


def panel_work(system: OdeSystem) -> float:
    return _SPARSE_PANEL_WORK if system.form.large else _DENSE_PANEL_WORK


def build_mesh(
    system: OdeSystem, trajectory: Trajectory, marks: Tensor, tolerance: float, panels: int, work: float
) -> tuple[Mesh, PathValues]:
    """The mesh, and the samples at its Radau points, with those that were evaluated to find it.

    `tolerance` is the relative accuracy wanted of the running cost's integral. Each of the `marks` gets a node.
    """
    edges = _resolve_dynamics(system, trajectory, marks, panels)
    if panel_work(system) * len(edges) > work:
        raise out_of_work(system, trajectory, edges[-1].item(), work)
    edges = _resolve_pieces(system, trajectory, edges)
    edges, quadrature_error, known = _resolve_integrands(system, trajectory, edges, tolerance)
    t = subdivided(edges, torch.full((len(edges) - 1,), 2))
    times = trajectory.times(_points(t[:-1], t[1:], radau_rule.POINTS))
    return Mesh(t, trajectory.times(t).diff(), times, quadrature_error), PathValues(system, trajectory, times, **known)


def _resolve_dynamics(system: OdeSystem, trajectory: Trajectory, marks: Tensor, panels: int) -> Tensor:
    """Panels short enough for the eigenvalues of A, with an edge at every step, jump and end."""
    start, end = trajectory.knots[0], trajectory.end.max()
    # A thin panel after a jump lets values on the nodes jump too. One after the start puts a Radau point there.
    jumps = end.new_tensor([*system.form.jumps, *[start] * bool(system.form.columns)]) + 1e-9 * (end - start)
    after_events = end.new_tensor([firing.time + 2 * firing.nudge for firing in trajectory.firings if not firing.final])
    edges = torch.cat([trajectory.knots, trajectory.end, jumps, after_events, marks]).clamp(start, end).unique()
    middle = edges[:-1] + edges.diff() / 2
    at, mu = eigenvalues(system, trajectory, middle)
    h = edges.diff()[at, None]

    rate = torch.maximum(2 * mu.imag.abs(), mu.real)
    if system.form.stiff:
        rate = torch.where(mu.real * h.clamp(max=(end - start) / panels) < -5, 0.0, rate)  # dead within a panel
    else:
        rate = torch.maximum(rate, -mu.real / 3)
    rate = rate.amax((0, 2))
    after = torch.searchsorted(at, torch.arange(len(middle))).clamp(max=len(at) - 1)
    rate = torch.maximum(rate[after], rate[(after - 1).clamp(min=0)])
    counts = (edges.diff() * rate.clamp(min=panels / (end - start).item()) - 1e-6).ceil().clamp(min=1)
    if counts.sum() > MAX_PANELS:
        cause = f"perturbations change at a rate of {rate.max():.3g}, too fast to follow on {MAX_PANELS} panels."
        error = failure(system, trajectory, end.item(), cause + ("" if system.form.stiff else " Set stiff=True."))
        error.blames_the_model = not system.form.stiff
        raise error
    edges = subdivided(edges, counts.long())
    if (
        system.form.stiff or system.form.large
    ):  # the adjoint has a boundary layer before each end, and each time that is read
        widest, ratio = (end - start).item() / panels, 0.5
        if system.form.large:  # where it starts as a spike among the cells, and spreads slowly
            widest, ratio, mu = 2 * widest, 0.7, 4 * mu
        count = math.ceil(math.log(max(widest * mu.abs().max().item(), 1), 1 / ratio))
        layer = widest * ratio ** torch.arange(min(count, round(math.log(2**-30, ratio))) + 1, dtype=F64)
        ends = torch.cat([trajectory.end, marks, after_events]).clamp(max=end).unique()
        ends = ends[torch.nn.functional.pad(ends.diff() > layer[-1], (0, 1), value=True)]
        edges = torch.cat([edges, (ends[:, None] - layer).flatten().clamp(min=start)]).unique()
    return edges


def _resolve_pieces(system: OdeSystem, trajectory: Trajectory, edges: Tensor) -> Tensor:
    """Ever thinner panels towards each jump of ĝ. ε is large in a bracket round it, which may be of any width."""

    def changes_along(t: Tensor) -> Tensor:
        pieces = system.surrogates.pieces(system.inputs(t, trajectory.states(t)))
        return (t.diff() < 0) if pieces is None else (pieces.diff(dim=-2) != 0).any(-1)

    t = trajectory.times(edges)
    if not system.surrogates.banded or not (changes := changes_along(t)).any():
        return edges
    at = changes.int().argsort(dim=1, descending=True, stable=True)[:, : int(changes.sum(1).max())]
    start, end = t.gather(1, at)[..., None], t.gather(1, at + 1)[..., None]
    for _ in range(14):  # each pass keeps an eighth
        trials = start.lerp(end, EIGHTHS)
        first = changes_along(trials).int().argmax(-1, keepdim=True)
        start, end = trials.gather(2, first), trials.gather(2, first + 1)
    reach = edges.diff().max() * 0.25 ** torch.arange(14 if changes.sum(1).max() <= 40 else 3, dtype=F64)
    around = start[changes.gather(1, at)] + torch.cat([reach, -reach])
    return torch.cat([edges, around.flatten().clamp(edges[0], edges[-1])]).unique()


# Two rules on a panel's start and the Radau points of its two intervals.
_RADAU = torch.cat([torch.zeros(1, dtype=F64), radau_rule.WEIGHTS / 2, radau_rule.WEIGHTS / 2])
_SIMPSON = torch.tensor([1, 0, 0, 4, 0, 0, 1], dtype=F64) / 6


def _resolve_integrands(
    system: OdeSystem, trajectory: Trajectory, edges: Tensor, tolerance: float
) -> tuple[Tensor, Tensor, dict[str, Tensor]]:
    """Cut panels until Radau's and Simpson's rules agree on l and, but for a trial, on ε and the effect of g.

    Returns the edges, the running cost's quadrature error, and the samples that are known at the Radau points.
    """
    n_q, start, end = system.n_q, edges[:-1], edges[1:]
    total, quadrature_error = torch.zeros((), dtype=F64), torch.zeros(system.n_s, n_q, dtype=F64)
    if system.trial and system.form.running is None:
        return edges, quadrature_error, {}
    # Over many sites the quadrature's errors average out, so a few means stand for them all.
    pooled = system.form.large or any(term.sites > 1 for term in system.form.terms)
    starts: list[Tensor] = []
    known: dict[str, list[Tensor]] = {} if pooled or system.trial else {name: [] for name in _SHARED}
    nudge = None
    room = min(4 * len(edges) + 2000, MAX_PANELS)  # noise is never resolved, so the cutting must end
    for passes_left in reversed(range(_PASSES)):
        t = trajectory.times(_panel_points(start, end))
        samples = PathValues(system, trajectory, t)
        if pooled:
            signals, rounding = _pooled_integrands(system, trajectory, t)
        elif system.trial:
            signals = rounding = system.running(t, samples.x, samples.g)
        else:
            if nudge is None:
                nudge = _NUDGE * (samples.g.abs() + samples.epsilon).amax((1, 2), keepdim=True)
            signals, rounding = _integrands(samples, nudge)
        signals, rounding = signals.nan_to_num(0, 0, 0), rounding.nan_to_num(0, 0, 0)

        lengths = (trajectory.times(end) - trajectory.times(start))[..., None]
        error = lengths * ((_RADAU - _SIMPSON) @ signals).abs()
        size = lengths * (_RADAU @ signals.abs())
        share = torch.full((signals.shape[-1],), _POOLED_RESOLUTION if pooled else _RESOLUTION, dtype=F64)
        share[:n_q] = tolerance
        allowed = share * (total + size.sum(1, keepdim=True)) + 1e-13 * lengths * (_RADAU @ rounding.abs())
        excess = (error / allowed).nan_to_num(0).amax((0, 2))
        cut = excess > 1 if passes_left else torch.zeros_like(excess, dtype=torch.bool)
        cut[excess.argsort(descending=True)[room // 6 :]] = False
        room -= 3 * int(cut.sum())

        kept = ~cut & (end > start)  # a quarter of a very thin panel may be rounded away
        starts.append(start[kept])
        for name, parts in known.items():
            parts.append(getattr(samples, name)[:, kept, 1:])
        total = total + size[:, ~cut].sum(1, keepdim=True)
        quadrature_error += error[:, ~cut, :n_q].sum(1)
        if not cut.any():
            break
        quarters = start[cut, None].lerp(end[cut, None], torch.linspace(0, 1, 5, dtype=F64))
        start, end = quarters[:, :-1].flatten(), quarters[:, 1:].flatten()
    start, order = torch.cat(starts).sort()
    by_panel = {name: torch.cat(parts, 1)[:, order] for name, parts in known.items()}
    by_interval = {name: values.unflatten(2, (2, 3)).flatten(1, 2) for name, values in by_panel.items()}
    return torch.cat([start, edges[-1:]]), quadrature_error, by_interval


def _integrands(samples: PathValues, nudge: Tensor) -> tuple[Tensor, Tensor]:
    """l, ε, and what a nudge of g does to the rates. Then the sizes that each is rounded against."""
    system, rates = samples.system, samples.rates
    cost = rates[..., system.n_x :]
    effect = system.rates(samples.times, samples.x, samples.g + nudge) - rates
    return torch.cat([cost, samples.epsilon, effect], -1), torch.cat([cost, samples.g, rates], -1)


def _pooled_integrands(system: OdeSystem, trajectory: Trajectory, times: Tensor) -> tuple[Tensor, Tensor]:
    """As `_integrands`, with means over the sites and states. Without a running cost, g is held at its start."""
    start_g = torch.cat([g.flatten() for g in system.surrogates.start])
    signals, sizes, nudge = [], [], None
    for t in times.split(max(_BLOCK // (times[:, 0].numel() * system.n_x), 1), 1):
        samples = PathValues(system, trajectory, t)
        g = start_g.expand(*t.shape, -1) if system.form.running is None else samples.g
        cost = system.running(t, samples.x, g)
        if system.trial:
            signals.append(cost)
            sizes.append(cost)
            continue
        epsilon, size = system.surrogates.typical_error(samples.z)
        if not nudge:  # one for all the blocks, so that their effects can be added
            nudge = _NUDGE * max(g.abs().max().item(), size.max().item())
        f = system.dynamics(t, samples.x, g)
        effect = system.dynamics(t, samples.x, g + nudge) - f
        signals.append(torch.cat([cost, epsilon, effect.abs_().mean(-1, keepdim=True)], -1))
        sizes.append(torch.cat([cost, size, f.abs().mean(-1, keepdim=True)], -1))
    return torch.cat(signals, 1), torch.cat(sizes, 1)


def _panel_points(start: Tensor, end: Tensor) -> Tensor:
    """Each panel's start, then the Radau points of its two intervals, bit for bit as the mesh has them: (P, 7)."""
    middle = start + (end - start) / 2
    first = _points(start, end, torch.zeros(1, dtype=F64))
    return torch.cat([first, _points(start, middle, radau_rule.POINTS), _points(middle, end, radau_rule.POINTS)], 1)


def _points(start: Tensor, end: Tensor, fractions: Tensor) -> Tensor:
    start, end = start[:, None], end[:, None]
    return start.lerp(end, fractions).clamp(*inside(start, end))
