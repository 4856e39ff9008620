"""All that collocation needs of a problem at one point, with derivatives."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from adaptsurr._functions import Function
from adaptsurr.form import Form
from adaptsurr.integration.joint import Joint
from adaptsurr.integration.trials import starting_inputs
from adaptsurr.optimisation.aim import Aim
from adaptsurr.optimisation.scales import trial_settings
from adaptsurr.optimisation.schedule import Schedule
from adaptsurr.statement.problem import start_of

_EPSILON_STEP = 1e-3  # of a model's window

Differentiated = tuple[Tensor, Tensor]


class Pointwise:
    """From y = (t, x, u, s) to the named `outputs`, end to end. g is ĝ + s·ε, and s is empty unless `optimistic`."""

    def __init__(self, form: Form, aim: Aim, models: Sequence[Any], optimistic: bool) -> None:
        n_u, columns = len(aim.variables), [aim.objective, *aim.constrained]
        self.form, self.models, self.n_u, self.free_time = form, models, n_u, aim.final_time is not None
        self.joint = Joint(form.terms, models, torch.cat([starting_inputs(form, term) for term in form.terms], -1))
        self.n_x, self.n_s = form.x0.shape[1] - n_u, sum(self.joint.g_sizes) * optimistic
        self._tangents: tuple[Tensor, Tensor, list[Tensor]] | None = None
        self._of_g = {"rates": form.dynamics, "running": form.running}
        self._of_g |= {f"answer {form.columns[i].name}": form.columns[i].value for i in columns}
        self._start = start_of(form.problem) if callable(form.problem.x0) else None
        self.outputs: dict[str, Tensor] = {}

    def __call__(self, y: Tensor, derivatives: bool, used: Mapping[str, Tensor] | None = None) -> tuple[Tensor, Tensor]:
        """(P, d) -> (P, m), and (P, m, d) if they are asked for.

        An output that is named in `used` is evaluated only at those points, and is zero at the others.
        """
        t, x, s = y[:, 0], y[:, 1 : y.shape[1] - self.n_s], y[:, y.shape[1] - self.n_s :]

        def chain(name: str, function: Function, g: Tensor | None = None, g_y: Tensor | None = None) -> Differentiated:
            points = [t, x] if g is None else [t, x, *g.split(self.joint.g_sizes, 1)]
            if used is None or name not in used:
                return self._chain_rule(function, points, g_y, derivatives)
            rows = used[name]
            parts = self._chain_rule(
                function, [p[rows] for p in points], g_y if g_y is None else g_y[rows], derivatives
            )
            value, slopes = (part.new_zeros(len(y), *part.shape[1:]).index_copy_(0, rows, part) for part in parts)
            return value, slopes

        inputs = [chain("inputs", term.inputs) for term in self.form.terms]
        z, z_y = (torch.cat(parts, 1) for parts in zip(*inputs, strict=True))
        g, g_y = self._outputs(z, s, z_y if derivatives else None)
        found = {name: chain(name, function, g, g_y) for name, function in self._of_g.items() if function}
        found["inputs"] = z, z_y
        if self.form.terminal:
            found["terminal"] = chain("terminal", self.form.terminal)
        if self._start:
            value, (by_u,) = self._start.jacobian(x[:, self.n_x :], wrt=(0,))
            found["start"] = (
                value,
                torch.nn.functional.pad(by_u, (1 + self.n_x, self.n_s))[:, :, : y.shape[1] * derivatives],
            )
        sizes = [value.shape[1] for value, _ in found.values()]
        self.outputs = dict(zip(found, torch.arange(sum(sizes)).split(sizes), strict=True))
        values, slopes = (torch.cat(parts, 1) for parts in zip(*found.values(), strict=True))
        return values, slopes

    def _chain_rule(
        self, function: Function, points: list[Tensor], g_y: Tensor | None, derivatives: bool
    ) -> Differentiated:
        """A function of (t, x) or of (t, x, g), and its derivatives by y, through g too."""
        if not derivatives:
            return function(*points).detach(), points[0].new_zeros(len(points[0]), 0, 0)
        value, parts = function.jacobian(*points, wrt=tuple(range(0 if self.free_time else 1, len(points))))
        by_t, by_x, *by_g = parts if self.free_time else [torch.zeros_like(value)[..., None], *parts]
        direct = torch.nn.functional.pad(torch.cat([by_t, by_x], -1), (0, self.n_s))
        return value, direct if g_y is None else direct + torch.cat(by_g, -1) @ g_y

    def in_time(self, schedule: Schedule, times: np.ndarray, held_at: np.ndarray) -> np.ndarray:
        """A `grid.Functions`. The variables take a second setting too, since a guess of zero may hide a forcing."""
        x, u = schedule.at(held_at)
        other = np.broadcast_to(trial_settings(self.n_u)[0], u.shape)
        low, high = schedule.bounds
        held = [np.hstack([states, low + (high - low) * setting]) for states in x for setting in (u, other)]
        y = np.empty((len(held), *times.shape, 1 + self.n_x + self.n_u))
        y[..., 0] = schedule.times(times)
        y[..., 1:] = np.array(held)[:, :, None]
        values, _ = self(torch.from_numpy(y).flatten(0, 2), derivatives=False)
        return values.numpy().reshape(*y.shape[:3], -1)

    def linearise_epsilon(self, z: Tensor) -> None:
        """Each point gets its own tangent to ε, at its inputs z (P, Z). ε itself is too rough for Newton's method."""
        slopes = [self._epsilon_slopes(k, points) for k, points in enumerate(self.joint.split_inputs(z))]
        self._tangents = z, self.joint.each(self.epsilon, z), slopes

    def epsilon(self, k: int, z: Tensor) -> Tensor:
        """Term k's, but no larger than g itself: (m, n_z) -> (m, n_g)."""
        model, z = self.models[k], z.nan_to_num(0)
        return model.error_bound(z).minimum(model.size_at(model.predict(z).detach()))

    def _outputs(self, z: Tensor, s: Tensor, z_y: Tensor | None) -> tuple[Tensor, Tensor | None]:
        joint = self.joint
        g, g_z = (joint.predict(z), []) if z_y is None else joint.slopes(z, verify=False)
        epsilon = torch.zeros_like(s)
        if self._tangents is not None:
            origin, epsilon, slopes = self._tangents
            point = torch.arange(len(z)) % len(origin)  # the points may come several times over
            slopes, moves = [slope[point] for slope in slopes], joint.split_inputs(z - origin[point])
            rises = [(slope @ move[..., None]).flatten(1) for slope, move in zip(slopes, moves, strict=True)]
            epsilon = epsilon[point] + torch.cat(rises, 1)
            g = g + s * epsilon
            g_z = [
                own + share[..., None] * slope
                for own, share, slope in zip(g_z, joint.split_outputs(s), slopes, strict=False)
            ]
        if z_y is None:
            return g, None
        pairs = zip(g_z, joint.split_inputs(z_y.mT), strict=True)
        g_y = torch.cat([(slope @ by_y.permute(0, 2, 3, 1)).flatten(1, 2) for slope, by_y in pairs], 1)
        if self.n_s:
            g_y[:, :, -self.n_s :] += torch.diag_embed(epsilon)
        return g, g_y

    def _epsilon_slopes(self, k: int, z: Tensor) -> Tensor:
        """(P, sites, n_z) -> (P, sites, n_g, n_z), by secants within the domain."""
        model = self.models[k]
        step = (model.inputs.from_unit(model.inputs.to_unit(z) + _EPSILON_STEP) - z).abs() * ~model.inputs.whole
        moved = (z[..., None, :] + torch.stack([torch.diag_embed(step), -torch.diag_embed(step)])).clamp(
            *model.domain.T
        )
        up, down = self.epsilon(k, moved.flatten(0, -2)).reshape(*moved.shape[:-1], -1)
        return ((up - down) / (moved[0] - moved[1]).sum(-1, keepdim=True)).nan_to_num(0, 0, 0).mT
