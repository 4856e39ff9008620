"""All that collocation needs of a problem at one point, with derivatives."""

from __future__ import annotations

import copy
from collections import defaultdict
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from adaptsurr.basics.tensors import slices_of
from adaptsurr.ode.stacked_surrogates import StackedSurrogates
from adaptsurr.ode.trial_calls import starting_inputs
from adaptsurr.optimisation.aim import Aim
from adaptsurr.optimisation.scales import trial_settings
from adaptsurr.optimisation.schedule import Schedule
from adaptsurr.statement.form import StandardForm
from adaptsurr.statement.problem import start_of
from adaptsurr.tracing.batched import Batched, Differentiated, WrittenOut

_EPSILON_STEP = 1e-3  # of a model's window


class Tangents(NamedTuple):
    """To ε, one at each of P points."""

    origin: np.ndarray  # the inputs at which they were taken: (P, Z)
    epsilon: np.ndarray  # (P, G)
    slopes: list[np.ndarray]  # for each term: (P, sites, n_g, n_z)


class Pointwise:
    """From y = (t, x, u, s) to the named `outputs`, end to end. g is ĝ, or ĝ + s·ε once there are tangents to ε."""

    def __init__(self, form: StandardForm, aim: Aim, models: Sequence[Any], known: dict[str, WrittenOut]) -> None:
        """`known` has the user's functions as earlier rounds wrote them out, and gains those of this one."""
        self.form = form
        self.models = models
        self.free_time = aim.final_time is not None
        self.surrogates = StackedSurrogates(
            form.terms, models, torch.cat([starting_inputs(form, term) for term in form.terms], -1)
        )
        self.n_u = len(aim.variables)
        self.n_x = form.x0.shape[1] - self.n_u
        self.n_s = 0
        self.outputs: dict[str, np.ndarray] = {}
        self._tangents: Tangents | None = None
        self._z_slices = slices_of([term.sites * term.n_z for term in form.terms])
        self._g_slices = slices_of(self.surrogates.g_sizes)

        of_g = {"rates": form.dynamics, "running": form.running}
        of_g |= {f"answer {form.columns[i].name}": form.columns[i].value for i in (aim.objective, *aim.constrained)}
        batched = partial(Batched, first_varied=0 if self.free_time else 1, known=known)
        self._of_g = {name: batched(function) for name, function in of_g.items() if function}
        self._inputs = [batched(term.inputs) for term in form.terms]
        self._terminal = batched(form.terminal) if form.terminal else None
        self._start = Batched(start_of(form.problem), known=known) if callable(form.problem.x0) else None

    def optimistic(self) -> Pointwise:
        """A copy whose y has an s for each entry of g. It shares the recordings of the user's functions."""
        other = copy.copy(self)
        other.n_s = sum(self.surrogates.g_sizes)
        return other

    def __call__(
        self, y: np.ndarray, derivatives: bool, used: Mapping[str, np.ndarray] | None = None
    ) -> Differentiated:
        """From C copies of P points, (C, P, d), to (C · P, m), and to (C · P, m, d) if they are asked for.

        An output that is named in `used` is evaluated only at those of the C · P points, and is zero at the others.
        """
        copies, _, depth = y.shape
        y = y.reshape(-1, depth)
        direct = depth - self.n_s  # the entries of y that the user's functions take
        t, x, s = y[:, 0], y[:, 1:direct], y[:, direct:]
        rows: dict[str, Any] = defaultdict(lambda: slice(None), used or {})

        z, z_y = _side_by_side([inputs([t, x], derivatives) for inputs in self._inputs])
        with np.errstate(all="ignore"):  # the solver rejects a point whose values are not finite
            g, g_y = self._surrogate(z, z_y, s, copies)
            found = {name: self._through_g(f, t, x, g, g_y, rows[name]) for name, f in self._of_g.items()}
        found["inputs"] = z, z_y
        if self._terminal:
            found["terminal"] = self._terminal([t[rows["terminal"]], x[rows["terminal"]]], derivatives)
        if self._start:
            x0, by_u = self._start([x[rows["start"], self.n_x :]], derivatives)
            found["start"] = x0, None if by_u is None else np.pad(by_u, ((0, 0), (0, 0), (1 + self.n_x, 0)))

        places = slices_of([value.shape[1] for value, _ in found.values()])
        values = np.zeros((len(y), places[-1].stop))
        slopes = np.zeros((*values.shape, depth)) if derivatives else None
        for (name, (value, slope)), place in zip(found.items(), places, strict=True):
            self.outputs[name] = np.arange(place.start, place.stop)
            values[rows[name], place] = value
            if slopes is not None and slope is not None:
                slopes[rows[name], place, : slope.shape[2]] = slope
        return values, slopes

    def _through_g(
        self, function: Batched, t: np.ndarray, x: np.ndarray, g: np.ndarray, g_y: np.ndarray | None, rows: Any
    ) -> Differentiated:
        """A function of (t, x, g) at some rows, and its derivatives by y from the chain rule."""
        value, partials = function([t[rows], x[rows], *(g[rows, term] for term in self._g_slices)], g_y is not None)
        if g_y is None or partials is None:
            return value, None
        direct = 1 + x.shape[1]
        slopes = np.ascontiguousarray(partials[..., direct:]) @ g_y[rows]
        slopes[..., :direct] += partials[..., :direct]
        return value, slopes

    def in_time(self, schedule: Schedule, times: np.ndarray, held_at: np.ndarray) -> np.ndarray:
        """A `grid.Functions`. The variables take a second setting too, since a guess of zero may hide a forcing."""
        x, u = schedule.at(held_at)
        other = np.broadcast_to(trial_settings(self.n_u)[0], u.shape)
        low, high = schedule.bounds
        held = [np.hstack([states, low + (high - low) * setting]) for states in x for setting in (u, other)]
        y = np.empty((len(held), *times.shape, 1 + self.n_x + self.n_u))
        y[..., 0] = schedule.times(times)
        y[..., 1:] = np.array(held)[:, :, None]
        values, _ = self(y.reshape(len(y), -1, y.shape[-1]), derivatives=False)
        return values.reshape(*y.shape[:3], -1)

    def linearise_epsilon(self, z: Tensor) -> None:
        """Each point gets its own tangent to ε, at its inputs z (P, Z). ε itself is too rough for Newton's method."""
        slopes = [self._epsilon_slopes(k, points).numpy() for k, points in enumerate(self.surrogates.split_inputs(z))]
        self._tangents = Tangents(z.numpy(), self.surrogates.each(self.epsilon, z).numpy(), slopes)

    def epsilon(self, k: int, z: Tensor) -> Tensor:
        """Term k's, but no larger than g itself: (m, n_z) -> (m, n_g)."""
        model, z = self.models[k], z.nan_to_num(0)
        return model.error_bound(z).minimum(model.size_at(model.predict(z).detach()))

    def _surrogate(self, z: np.ndarray, z_y: np.ndarray | None, s: np.ndarray, copies: int) -> Differentiated:
        """g (C · P, G), and its derivatives by y if those of z are given."""
        distinct, original = _distinct_rows(z, copies)
        inputs = torch.from_numpy(z[distinct])
        mean, mean_z = (
            (self.surrogates.predict(inputs), []) if z_y is None else self.surrogates.slopes(inputs, verify=False)
        )
        g = mean.numpy()[original]
        g_z = [slope.numpy()[original] for slope in mean_z]
        epsilon = np.zeros_like(s)
        if self._tangents is not None:
            epsilon, epsilon_z = self._on_tangents(self._tangents, z, copies)
            g += s * epsilon
            for own, slope, term in zip(g_z, epsilon_z, self._g_slices, strict=False):
                own += s[:, term].reshape(*slope.shape[:3], 1) * slope
        if z_y is None:
            return g, None

        direct = z_y.shape[2]
        g_y = np.zeros((*g.shape, direct + self.n_s))
        for slope, z_term, g_term in zip(g_z, self._z_slices, self._g_slices, strict=True):
            by_site = np.ascontiguousarray(z_y[:, z_term]).reshape(*slope.shape[:2], -1, direct)
            g_y[:, g_term, :direct] = (slope @ by_site).reshape(len(z), -1, direct)
        entries = np.arange(self.n_s)
        g_y[:, entries, direct + entries] = epsilon
        return g, g_y

    def _on_tangents(self, tangents: Tangents, z: np.ndarray, copies: int) -> tuple[np.ndarray, list[np.ndarray]]:
        """ε (C · P, G) as the tangents give it, and each term's slopes."""
        point = np.tile(np.arange(len(tangents.origin)), copies)
        epsilon = tangents.epsilon[point]
        slopes = [slope[point] for slope in tangents.slopes]
        moves = z - tangents.origin[point]
        for slope, z_term, g_term in zip(slopes, self._z_slices, self._g_slices, strict=True):
            by_site = moves[:, z_term].reshape(*slope.shape[:2], -1)
            epsilon[:, g_term] += np.einsum("psgz,psz->psg", slope, by_site).reshape(len(z), -1)
        return epsilon, slopes

    def _epsilon_slopes(self, k: int, z: Tensor) -> Tensor:
        """(P, sites, n_z) -> (P, sites, n_g, n_z), by secants within the domain."""
        model = self.models[k]
        step = (model.inputs.from_unit(model.inputs.to_unit(z) + _EPSILON_STEP) - z).abs() * ~model.inputs.whole
        moved = (z[..., None, :] + torch.stack([torch.diag_embed(step), -torch.diag_embed(step)])).clamp(
            *model.domain.T
        )
        up, down = self.epsilon(k, moved.flatten(0, -2)).reshape(*moved.shape[:-1], -1)
        return ((up - down) / (moved[0] - moved[1]).sum(-1, keepdim=True)).nan_to_num(0, 0, 0).mT


def _distinct_rows(z: np.ndarray, copies: int) -> tuple[np.ndarray, np.ndarray]:
    """The rows of z (C · P, Z) at which a model must be called, and for each row the one of those that it equals.

    An interval starts where the last one ended, and a copy that moves a state which g does not read is the first copy.
    """
    by_copy = z.reshape(copies, -1, z.shape[1])
    rows = np.arange(len(z)).reshape(copies, -1)
    repeated = np.zeros(rows.shape, dtype=bool)
    repeated[:, 1:] = (by_copy[:, 1:] == by_copy[:, :-1]).all(2)
    source = np.maximum.accumulate(np.where(repeated, 0, rows), axis=1)  # the first of each run of equal rows
    source = np.where((by_copy == by_copy[0]).all(2), source[0], source).ravel()
    needed = np.zeros(len(z), dtype=bool)
    needed[source] = True
    return np.flatnonzero(needed), (needed.cumsum() - 1)[source]


def _side_by_side(parts: list[Differentiated]) -> Differentiated:
    values, slopes = zip(*parts, strict=True)
    return np.concatenate(values, 1), None if slopes[0] is None else np.concatenate(slopes, 1)
