"""Answers as an engineer writes them: rounded to their bound."""

from __future__ import annotations

import math
from decimal import ROUND_CEILING, Context, Decimal
from typing import Any

import torch

from adaptsurr.basics.tensors import F64


def with_bounds(values: Any, bounds: Any) -> str:
    """One number, a few, or the least and the greatest of many."""
    value, bound = (torch.as_tensor(part, dtype=F64).flatten() for part in (values, bounds))
    if len(value) > 4:
        return " to ".join(rounded(value[i].item(), bound[i].item()) for i in (value.argmin(), value.argmax()))
    text = ", ".join(map(rounded, value.tolist(), bound.tolist()))
    return text if len(value) == 1 else f"[{text}]"


def rounded(value: float, bound: float) -> str:
    """As 4319 ± 3. The bound grows to cover the rounding, and keeps a second digit if one would add over a fifth."""
    if not math.isfinite(value):
        return "none"
    if not 0 < bound < math.inf:
        return f"{value:.7g} ± {bound:g}"
    context = Context(prec=700)
    exact, least = Decimal(repr(value)), Decimal(repr(bound))
    for digits in (1, 2):
        unit = Decimal(1).scaleb(max(least.adjusted() + 1 - digits, exact.adjusted() - 14))
        centre = exact.quantize(unit, context=context) or Decimal(0).quantize(unit, context=context)
        width = (least + abs(centre - exact)).quantize(unit, ROUND_CEILING, context)
        if 5 * width <= 6 * least:
            break
    power = max(abs(centre), width).adjusted()
    if -5 < power < 7:
        return f"{centre:f} ± {width:f}"
    return f"({centre.scaleb(-power):f} ± {width.scaleb(-power):f})e{power}"
