"""All that collocation needs of a problem at one point, with derivatives."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from adaptsurr._functions import Function
from adaptsurr.form import Form
from adaptsurr.integration.joint import Joint
from adaptsurr.integration.trials import starting_inputs
from adaptsurr.statement.problem import start_of

_EPSILON_STEP = 1e-3  # of a model's window


class Pointwise:
    """From y = (t, x, u, s) to the named `outputs`, end to end. g is ĝ + s·ε, and s is empty unless `optimistic`."""

    def __init__(self, form: Form, n_u: int, columns: Sequence[int], models: Sequence[Any], optimistic: bool) -> None:
        self.form, self.models, self.n_u = form, models, n_u
        self.joint = Joint(form.terms, models, torch.cat([starting_inputs(form, term) for term in form.terms], -1))
        self.n_x, self.n_s = form.x0.shape[1] - n_u, sum(self.joint.g_sizes) * optimistic
        self._tangents: tuple[Tensor, Tensor, list[Tensor]] | None = None
        self._of_g = {"rates": form.dynamics, "running": form.running}
        self._of_g |= {f"answer {form.columns[i].name}": form.columns[i].value for i in columns}
        self._start = start_of(form.problem) if callable(form.problem.x0) else None
        self.outputs: dict[str, Tensor] = {}

    def __call__(self, y: Tensor, derivatives: bool) -> tuple[Tensor, Tensor]:
        """(P, d) -> (P, m), and (P, m, d) if they are asked for."""
        t, x, s = y[:, 0], y[:, 1 : y.shape[1] - self.n_s], y[:, y.shape[1] - self.n_s :]

        def chain(function: Function, g: Sequence[Tensor] = (), g_y: Tensor | None = None) -> tuple[Tensor, Tensor]:
            if not derivatives:
                return function(t, x, *g).detach(), y.new_zeros(len(y), 0, 0)
            value, (by_t, by_x, *by_g) = function.jacobian(t, x, *g, wrt=tuple(range(2 + len(g))))
            direct = torch.nn.functional.pad(torch.cat([by_t, by_x], -1), (0, self.n_s))
            return value, direct if g_y is None else direct + torch.cat(by_g, -1) @ g_y

        z, z_y = (torch.cat(parts, 1) for parts in zip(*(chain(term.inputs) for term in self.form.terms), strict=True))
        g, g_y = self._outputs(z, s, z_y if derivatives else None)
        found = {name: chain(f, g.split(self.joint.g_sizes, 1), g_y) for name, f in self._of_g.items() if f}
        found["inputs"] = z, z_y
        if self.form.terminal:
            found["terminal"] = chain(self.form.terminal)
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
