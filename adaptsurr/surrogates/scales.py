"""The scales, linear or logarithmic, on which the loop shows the inputs and outputs to a surrogate.

Everything outside a surrogate stays in the user's units. `forward` takes a value from those to the scales, where it
is called scaled, and `inverse` takes it back. The package `fitting` chooses the scales.

- The window is the part of the domain that the surrogate is fitted for.
- In unit coordinates, the scaled window is the unit box.
- A setting is one combination of values of the inputs that are whole numbers, such as a gear.
"""

from __future__ import annotations

from dataclasses import dataclass, fields
from functools import cached_property

import torch
from torch import Tensor

from adaptsurr.basics.blocks import are_many
from adaptsurr.basics.tensors import LARGEST, TINY, domain_width

_LARGEST_SQUARABLE = 1e150  # the square of a much larger number overflows
_SAFE_WIDTHS = 1e6  # from the window: far beyond any real path, yet near enough for a model's powers to stay finite
_LARGEST_LOG_OUTPUT = 200.0  # log |ĝ|, so that a wild fit overflows neither ĝ nor its square
_LARGEST_EXPONENT = 700  # exp overflows just above 709
LARGEST_LOG_ERROR = 30  # a factor of e³⁰ already says that nothing is known, and more could overflow a bound


@dataclass(frozen=True, eq=False)
class InputScales:
    """Each input's scale: z itself, or asinh(z / small), a logarithm that turns linear and passes through zero.

    Attributes:
        window: The part of the domain that the surrogate is fitted for, in the user's units (n_z, 2).
        small: The size under which a logarithmic input turns linear. It is zero for a linear input (n_z,).
        whole: Whether each input takes whole values only, with nothing between them (n_z,).
    """

    window: Tensor
    small: Tensor
    whole: Tensor

    @classmethod
    def linear(cls, window: Tensor) -> InputScales:
        """Return the scales on which every input is linear and continuous."""
        n_z = len(window)
        return cls(window, small=window.new_zeros(n_z), whole=torch.zeros(n_z, dtype=torch.bool))

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, InputScales):
            return False
        return all(torch.equal(getattr(self, field.name), getattr(other, field.name)) for field in fields(self))

    @property
    def names(self) -> tuple[str, ...]:
        """Each input's scale, as the user would name it."""
        return tuple(map(_input_scale_name, self.whole.tolist(), self.small.tolist()))

    @cached_property
    def box(self) -> Tensor:
        """The scaled window (n_z, 2)."""
        return self.forward(self.window.T).T

    @cached_property
    def width(self) -> Tensor:
        """The scaled window's width (n_z,)."""
        return domain_width(self.box)

    @cached_property
    def divisor(self) -> Tensor:
        """`small`, with one in place of zero so that every input can be divided by it (n_z,)."""
        return torch.where(self.small > 0, self.small, 1.0)

    @property
    def safe_range(self) -> tuple[Tensor, Tensor]:
        """The lowest and highest scaled inputs (n_z,) at which a model can be trusted not to overflow."""
        margin = _SAFE_WIDTHS * self.width
        return self.box[:, 0] - margin, self.box[:, 1] + margin

    def forward(self, z: Tensor) -> Tensor:
        """Return the scaled inputs for z (..., n_z)."""
        if self._is_log is None:
            return z
        if not are_many(z):
            return torch.where(self._is_log, torch.asinh(z / self.divisor), z)
        columns = zip(z.unbind(-1), self.small.tolist(), strict=True)
        scaled_columns = [_fast_asinh(column / small) if small else column for column, small in columns]
        return torch.stack(scaled_columns).movedim(0, -1)

    def forward_slope(self, z: Tensor) -> Tensor:
        """Return the derivative of `forward` along each input."""
        return torch.where(self.small > 0, 1 / torch.hypot(z, self.divisor), 1.0)

    def inverse(self, scaled: Tensor) -> Tensor:
        """Return z for the scaled inputs (..., n_z)."""
        if self._is_log is None:
            return scaled
        logarithms = scaled * self._is_log  # zero for the linear inputs, whose sinh could overflow
        return torch.where(self._is_log, self.divisor * torch.sinh(logarithms), scaled)

    def to_unit(self, z: Tensor) -> Tensor:
        """Return the unit coordinates of z (..., n_z)."""
        return self.scaled_to_unit(self.forward(z))

    def scaled_to_unit(self, scaled: Tensor) -> Tensor:
        """Return the unit coordinates of scaled inputs (..., n_z)."""
        return (scaled - self.box[:, 0]) / self.width

    def from_unit(self, u: Tensor) -> Tensor:
        """Return z for unit coordinates (..., n_z), with the whole inputs rounded."""
        z = self.inverse(self.box[:, 0] + u * self.width)
        rounded = z.round() + 0.0  # the sum turns −0.0 into 0.0
        return torch.where(self.whole, rounded, z)

    def clip_to_safe_range(self, scaled: Tensor) -> Tensor:
        """Return finite scaled inputs within `safe_range`. A solver's trial steps may go anywhere."""
        return scaled.nan_to_num().clamp(*self.safe_range)

    def same_setting(self, a: Tensor, b: Tensor) -> Tensor:
        """Return whether the whole inputs agree (..., n), for each pair of points from a (..., n_z) and b (n, n_z)."""
        return (a[..., None, self.whole].round() == b[:, self.whole].round()).all(-1)

    @cached_property
    def _is_log(self) -> Tensor | None:
        """The mask of the logarithmic inputs, or None if there are none."""
        return self.small > 0 if self.small.any() else None


@dataclass(frozen=True, eq=False)
class OutputScales:
    """Each output's scale: y itself, or log(y / reference), on which ĝ keeps the sign of `reference`.

    Attributes:
        reference: The value whose logarithm is zero. It is zero for a linear output (n_g,).
    """

    reference: Tensor

    @classmethod
    def of(cls, y: Tensor, log: Tensor) -> OutputScales:
        """Return the scales for the samples y (n, n_g), on which the outputs marked in `log` (n_g,) are logarithmic.

        The samples' logarithms start at one, so that even equal ones have a size, and the same one in any units.
        """
        nearest_to_zero = y[0].sign() * y.abs().amin(0)
        return cls(torch.where(log, nearest_to_zero / torch.e, 0.0))

    @property
    def names(self) -> tuple[str, ...]:
        """Each output's scale, as the user would name it."""
        return tuple("log" if is_log else "linear" for is_log in self.log.tolist())

    @cached_property
    def log(self) -> Tensor:
        """The mask of the logarithmic outputs (n_g,)."""
        return self.reference != 0

    @cached_property
    def any_log(self) -> bool:
        return bool(self.log.any())

    @cached_property
    def ceiling(self) -> Tensor:
        """The scaled value (n_g,) at which `inverse` caps a logarithmic output, so that it does not overflow."""
        return (_LARGEST_LOG_OUTPUT - self.reference.abs().log()).clamp(max=_LARGEST_EXPONENT)

    def forward(self, y: Tensor) -> Tensor:
        """Return the scaled outputs for y (..., n_g). A logarithm stays finite, also at zero or the wrong sign."""
        if not self.any_log:
            return y
        ratio = y / torch.where(self.log, self.reference, 1.0)
        return torch.where(self.log, ratio.clamp(TINY, LARGEST).log(), y)

    def inverse(self, scaled: Tensor) -> Tensor:
        """Return y for the scaled outputs (..., n_g)."""
        if not self.any_log:
            return scaled
        y = self.reference * scaled.clamp(max=self.ceiling).exp()
        return y if self._all_log else torch.where(self.log, y, scaled)

    def inverse_slope(self, scaled: Tensor, y: Tensor) -> Tensor:
        """Return the derivative of `inverse` at `scaled`, where its value is y."""
        is_uncapped = scaled <= self.ceiling
        return torch.where(self.log, y * is_uncapped, 1.0)

    def slope(self, y: Tensor) -> Tensor:
        """Return how far y moves for each unit of a small change on its scale."""
        return torch.where(self.log, y.abs(), 1.0)

    def width(self, y: Tensor, scaled_error: Tensor) -> Tensor:
        """Return the error in the user's units that an error of any size on the scales makes at y.

        For a logarithm that is the larger side of the band, |y| (exp(scaled_error) − 1).
        """
        if not self.any_log:
            return scaled_error
        relative_error = scaled_error.clamp(max=LARGEST_LOG_ERROR).expm1()
        return torch.where(self.log, y.abs() * relative_error, scaled_error)

    @cached_property
    def _all_log(self) -> bool:
        return bool(self.log.all())


def _input_scale_name(whole: bool, small: float) -> str:
    if whole:
        return "integer"
    return "log" if small else "linear"


def _fast_asinh(x: Tensor) -> Tensor:
    """Return asinh x by way of log1p, which torch vectorises. Its own asinh takes several times as long."""
    size = x.abs()
    if not size.max() < _LARGEST_SQUARABLE:  # also if there is a NaN
        return x.asinh()
    square = size.square()
    return (size + square / (1 + (1 + square).sqrt())).log1p().copysign(x)
