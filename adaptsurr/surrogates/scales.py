"""The scales on which a surrogate sees the inputs and outputs. Everything outside it stays in the user's units."""

from __future__ import annotations

from dataclasses import dataclass, fields
from functools import cached_property

import torch
from torch import Tensor

from adaptsurr.basics.tensors import are_many, domain_width

_LARGEST_LOG = 200.0  # so that a wild fit overflows neither ĝ nor its square
_LARGEST_SQUARED = 1e150  # without overflow


def _asinh(x: Tensor) -> Tensor:
    """By log1p, which torch vectorises. Its own asinh takes several times as long."""
    size = x.abs()
    if not size.max() < _LARGEST_SQUARED:
        return x.asinh()
    square = size.square()
    return (size + square / (1 + (1 + square).sqrt())).log1p().copysign(x)


@dataclass(frozen=True, eq=False)
class InputScales:
    """An input is z itself, or asinh(z / small): a logarithm above `small`, which passes through zero below it."""

    window: Tensor  # the part of the domain that the surrogate is fitted for: (n_z, 2)
    small: Tensor  # zero for an input that is not logarithmic: (n_z,)
    whole: Tensor  # whether it is a setting, with nothing between its whole values: (n_z,)

    @classmethod
    def linear(cls, window: Tensor) -> InputScales:
        return cls(window, window.new_zeros(len(window)), torch.zeros(len(window), dtype=torch.bool))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, InputScales) and all(
            torch.equal(getattr(self, field.name), getattr(other, field.name)) for field in fields(self)
        )

    @property
    def names(self) -> tuple[str, ...]:
        kinds = zip(self.whole.tolist(), self.small.tolist(), strict=True)
        return tuple("integer" if whole else "log" if small else "linear" for whole, small in kinds)

    @cached_property
    def box(self) -> Tensor:
        """The window, on the scales."""
        return self.forward(self.window.T).T

    def forward(self, z: Tensor) -> Tensor:
        if self._log is None:
            return z
        if not are_many(z):
            return torch.where(self._log, torch.asinh(z / self.divisor), z)
        columns = zip(z.unbind(-1), self.small.tolist(), strict=True)
        return torch.stack([_asinh(column / small) if small else column for column, small in columns]).movedim(0, -1)

    def forward_slope(self, z: Tensor) -> Tensor:
        """The derivative of `forward` along each input."""
        return torch.where(self.small > 0, 1 / torch.hypot(z, self.divisor), 1.0)

    def inverse(self, scaled: Tensor) -> Tensor:
        if self._log is None:
            return scaled
        return torch.where(self._log, self.divisor * torch.sinh(scaled * self._log), scaled)

    def to_unit(self, z: Tensor) -> Tensor:
        """Coordinates in which the window is the unit box."""
        return self.scaled_to_unit(self.forward(z))

    def scaled_to_unit(self, scaled: Tensor) -> Tensor:
        return (scaled - self.box[:, 0]) / self.width

    def from_unit(self, u: Tensor) -> Tensor:
        z = self.inverse(self.box[:, 0] + u * self.width)
        return torch.where(self.whole, z.round() + 0.0, z)

    def within_sight(self, scaled: Tensor) -> Tensor:
        """Finite, and near enough to the window for a model not to overflow. A solver's trial steps go anywhere."""
        return scaled.nan_to_num().clamp(*self.sight)

    def same_setting(self, a: Tensor, b: Tensor) -> Tensor:
        """Whether the whole inputs agree: (..., n_z), (n, n_z) -> (..., n)."""
        return (a[..., None, self.whole].round() == b[:, self.whole].round()).all(-1)

    @cached_property
    def sight(self) -> tuple[Tensor, Tensor]:
        return self.box[:, 0] - 1e6 * self.width, self.box[:, 1] + 1e6 * self.width

    @cached_property
    def _log(self) -> Tensor | None:
        return self.small > 0 if self.small.any() else None

    @cached_property
    def divisor(self) -> Tensor:
        return torch.where(self.small > 0, self.small, 1.0)

    @cached_property
    def width(self) -> Tensor:
        return domain_width(self.box)


@dataclass(frozen=True, eq=False)
class OutputScales:
    """An output is y itself, or log(y / reference), and then keeps the sign of `reference`."""

    reference: Tensor  # zero for an output that is not logarithmic: (n_g,)

    @classmethod
    def of(cls, y: Tensor, log: Tensor) -> OutputScales:
        """For samples (n, n_g). The logarithms start at one, so that even equal ones have a size in any units."""
        return cls(torch.where(log, y[0].sign() * y.abs().amin(0) / torch.e, 0.0))

    @property
    def names(self) -> tuple[str, ...]:
        return tuple("log" if log else "linear" for log in self.log.tolist())

    @cached_property
    def log(self) -> Tensor:
        return self.reference != 0

    @cached_property
    def any_log(self) -> bool:
        return bool(self.log.any())

    @cached_property
    def _all_log(self) -> bool:
        return bool(self.log.all())

    def forward(self, y: Tensor) -> Tensor:
        if not self.any_log:
            return y
        ratio = y / torch.where(self.log, self.reference, 1.0)
        return torch.where(self.log, ratio.clamp(1e-300, 1e300).log(), y)

    def inverse(self, scaled: Tensor) -> Tensor:
        if not self.any_log:
            return scaled
        y = self.reference * scaled.clamp(max=self.ceiling).exp()
        return y if self._all_log else torch.where(self.log, y, scaled)

    def inverse_slope(self, scaled: Tensor, y: Tensor) -> Tensor:
        """The derivative of `inverse`, which gave y."""
        return torch.where(self.log, y * (scaled <= self.ceiling), 1.0)

    def slope(self, y: Tensor) -> Tensor:
        """How far y moves for a small step on its scale."""
        return torch.where(self.log, y.abs(), 1.0)

    def width(self, y: Tensor, step: Tensor) -> Tensor:
        """How far y moves for a step of any size, to the larger side."""
        return torch.where(self.log, y.abs() * step.clamp(max=30).expm1(), step) if self.any_log else step

    @cached_property
    def ceiling(self) -> Tensor:
        return (_LARGEST_LOG - self.reference.abs().log()).clamp(max=700)
