"""Answers as an engineer writes them: rounded to their bound, as in 4319 ± 3."""

from __future__ import annotations

import math
from decimal import ROUND_CEILING, Context, Decimal
from typing import Any

import torch

from adaptsurr.basics.formatting import MOST_LISTED
from adaptsurr.basics.tensors import F64

_EXACT = Context(prec=700)  # enough digits to span float64's whole range, from 1e-324 to 1e308
_MOST_DIGITS = 15  # of a value. Beyond them a float64 has only rounding to show
_MOST_WIDENING = Decimal("1.2")  # a bound gets a second digit if rounding to one would widen it by more than this
_PLAIN_EXPONENTS = range(-4, 7)  # powers of ten that are written out. Beyond them there are too many zeros to count


def with_bounds(values: Any, bounds: Any) -> str:
    """Return one value with its bound, a list of a few, or the least and the greatest of many."""
    value = torch.as_tensor(values, dtype=F64).flatten()
    bound = torch.as_tensor(bounds, dtype=F64).flatten()
    if len(value) > MOST_LISTED:
        ends = (value.argmin(), value.argmax())
        return " to ".join(rounded(value[i].item(), bound[i].item()) for i in ends)
    text = ", ".join(map(rounded, value.tolist(), bound.tolist()))
    return text if len(value) == 1 else f"[{text}]"


def rounded(value: float, bound: float) -> str:
    """Return text such as "4319 ± 3" or "(1.25 ± 0.02)e-7", whose interval contains all of value ± bound."""
    if not math.isfinite(value):
        return "none"
    if not 0 < bound < math.inf:  # such a bound has no last digit to round at
        return f"{value:.7g} ± {bound:g}"

    exact_value = Decimal(repr(value))
    exact_bound = Decimal(repr(bound))
    centre, radius = _enclosing_interval(exact_value, exact_bound, bound_digits=1)
    if radius > _MOST_WIDENING * exact_bound:
        centre, radius = _enclosing_interval(exact_value, exact_bound, bound_digits=2)

    exponent = max(abs(centre), radius).adjusted()
    if exponent in _PLAIN_EXPONENTS:
        return f"{centre:f} ± {radius:f}"
    return f"({centre.scaleb(-exponent):f} ± {radius.scaleb(-exponent):f})e{exponent}"


def _enclosing_interval(value: Decimal, bound: Decimal, bound_digits: int) -> tuple[Decimal, Decimal]:
    """Round the value at the bound's last digit. Return it, and the bound widened to cover that rounding."""
    # `adjusted` is the power of ten of a number's leading digit.
    last_place = max(bound.adjusted() + 1 - bound_digits, value.adjusted() + 1 - _MOST_DIGITS)
    unit = Decimal(1).scaleb(last_place)
    centre = value.quantize(unit, context=_EXACT)
    if centre.is_zero():
        centre = centre.copy_abs()  # never "-0"
    radius = bound + abs(centre - value)
    return centre, radius.quantize(unit, ROUND_CEILING, _EXACT)
