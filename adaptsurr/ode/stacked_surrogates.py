"""The terms' models side by side. The integrator sees one z and one g, with every term and site end to end."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property

import torch
from torch import Tensor

from adaptsurr.basics.tensors import evenly_spaced
from adaptsurr.derivatives.function import BatchFunction
from adaptsurr.statement.form import TermForm
from adaptsurr.surrogates.interface import BLOCK, Banded, CheckedModel, Model, points_per_call, value_and_slopes


class StackedSurrogates:
    """Its arrays end in an axis of Z = Σ sites · n_z inputs, or of G = Σ sites · n_g outputs."""

    def __init__(self, terms: Sequence[TermForm], models: Sequence[Model], z0: Tensor) -> None:
        """`z0` (n_s, Z) shows how many outputs each model has."""
        self.terms, self.models = tuple(terms), tuple(models)
        self._checked = [CheckedModel(model) for model in models]
        self._differentiable = [BatchFunction(f"{type(c.model).__name__}.predict", c.predict) for c in self._checked]
        self._z_sizes = [term.sites * term.n_z for term in terms]
        self._plain = len(terms) == 1 and terms[0].sites == 1
        starts = zip(self._checked, self.split_inputs(z0), strict=True)
        self.start = [model.finite_prediction(z.flatten(0, 1))[: z.shape[1]] for model, z in starts]
        self.g_sizes = [g.numel() for g in self.start]

    def split_inputs(self, z: Tensor) -> list[Tensor]:
        """(..., Z) -> (..., sites, n_z) for each term."""
        return self._by_site(z, self._z_sizes)

    def split_outputs(self, g: Tensor) -> list[Tensor]:
        """(..., G) -> (..., sites, n_g) for each term."""
        return self._by_site(g, self.g_sizes)

    def each(self, rule: Callable[[int, Tensor], Tensor], z: Tensor) -> Tensor:
        """rule(k, the points (m, n_z) of term k) -> (m, n_g) or (m, 1), put together: (..., Z) -> (..., G)."""
        parts = []
        for k, points in enumerate(self.split_inputs(z)):
            values = rule(k, points.reshape(-1, points.shape[-1]))
            parts.append(values.expand(-1, self.start[k].shape[1]).reshape(*z.shape[:-1], -1))
        return parts[0] if len(parts) == 1 else torch.cat(parts, -1)

    def predict(self, z: Tensor) -> Tensor:
        if self._plain:
            return self._checked[0].predict(z).detach()
        return self.each(lambda k, points: self._checked[k].predict(points).detach(), z)

    def error_bound(self, z: Tensor) -> Tensor:
        return self.each(lambda k, points: self._checked[k].error_bound(points), z)

    def typical_error(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """The means of ε and of |ĝ| over a few sites: (..., Z) -> (..., Σ n_g) twice."""
        pairs = zip(self._checked, self.split_inputs(z), strict=True)
        few = [(model, points[..., evenly_spaced(points.shape[-2], 8), :]) for model, points in pairs]
        epsilon = torch.cat([model.error_bound(points).mean(-2) for model, points in few], -1)
        return epsilon, torch.cat([model.predict(points).detach().abs().mean(-2) for model, points in few], -1)

    def slopes(self, z: Tensor, verify: bool) -> tuple[Tensor, list[Tensor]]:
        """From z (n, Z): ĝ (n, G), and each term's ĝ_z (n, sites, n_g, n_z)."""
        values, slopes = [], []
        for k, points in enumerate(self.split_inputs(z)):
            flat = points.flatten(0, 1)
            g, g_z = self._closed_form_slopes(k, flat) or self._differentiated(k, flat, verify)
            values.append(g.reshape(len(z), -1))
            slopes.append(g_z.unflatten(0, points.shape[:2]))
        return values[0] if len(values) == 1 else torch.cat(values, -1), slopes

    def _closed_form_slopes(self, k: int, z: Tensor) -> tuple[Tensor, Tensor] | None:
        g = z.new_empty(len(z), self.start[k].shape[1])
        g_z = z.new_empty(*g.shape, z.shape[1])
        size = points_per_call(self.models[k])
        for start in range(0, len(z), size):
            rows = slice(start, start + size)
            if (found := value_and_slopes(self.models[k], z[rows])) is None:
                return None
            g[rows], g_z[rows] = found
        return g, g_z

    def _differentiated(self, k: int, z: Tensor, verify: bool) -> tuple[Tensor, Tensor]:
        # Differences would mistake the rounding of a model that is written in torch for a fault.
        check = verify and not getattr(self.models[k], "differentiable", False)
        differentiate = self._differentiable[k].verify if check else self._differentiable[k].jacobian
        blocks = [differentiate(block, wrt=(0,)) for block in z.split(BLOCK)]
        return torch.cat([g for g, _ in blocks]), torch.cat([g_z for _, (g_z,) in blocks])

    @cached_property
    def banded(self) -> bool:
        return all(isinstance(model, Banded) for model in self.models)

    def towards_edge(self, z: Tensor, s: Tensor) -> tuple[Tensor, Tensor]:
        """As `Banded.towards_edge`, with s (..., G)."""
        if self._plain:
            return self._bands[0].towards_edge(z, s)
        parts = zip(self._bands, self.split_inputs(z), self.split_outputs(s), strict=True)
        gains, shifts = zip(*(model.towards_edge(points, share) for model, points, share in parts), strict=True)
        return torch.cat([gain.flatten(-2) for gain in gains], -1), torch.cat([b.flatten(-2) for b in shifts], -1)

    def pieces(self, z: Tensor) -> Tensor | None:
        """The smooth piece at each site of the terms that jump: (..., Z) -> (..., sites). None if none does."""
        found = [model.piece(points) for model, points in zip(self._bands, self.split_inputs(z), strict=False)]
        jumping = [piece for piece in found if piece is not None]
        return torch.cat(jumping, -1) if jumping else None

    @cached_property
    def _bands(self) -> list[Banded]:
        return [model for model in self.models if isinstance(model, Banded)] if self.banded else []

    def _by_site(self, joined: Tensor, sizes: list[int]) -> list[Tensor]:
        parts = [joined] if len(sizes) == 1 else joined.split(sizes, -1)
        return [part.unflatten(-1, (term.sites, -1)) for term, part in zip(self.terms, parts, strict=True)]
