"""Numbers and points as short text, for messages."""

from __future__ import annotations

from torch import Tensor

MOST_LISTED = 4  # numbers that a message lists one by one. More would crowd the line, so they are given as a range
_DIGITS = 7  # significant ones by default: more than a usual tolerance resolves, and still easy to read


def format_point(names: tuple[str, ...], values: Tensor) -> str:
    """Return text such as "mach = 0.8, alpha = 2.5"."""
    return ", ".join(f"{name} = {value:.6g}" for name, value in zip(names, values.tolist(), strict=True))


def format_numbers(value: float | Tensor, digits: int = _DIGITS) -> str:
    """Return one number as "1.5", a few as "[1.5, 2]", or the range of many as "[1.5 to 9]"."""
    if not isinstance(value, Tensor):
        return f"{value:.{digits}g}"
    if value.numel() > MOST_LISTED:
        return f"[{value.min():.{digits}g} to {value.max():.{digits}g}]"
    listed = ", ".join(f"{number:.{digits}g}" for number in value.flatten().tolist())
    return f"[{listed}]"
