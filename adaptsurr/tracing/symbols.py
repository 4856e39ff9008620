"""Scalars that write down the arithmetic done on them, and that of its derivatives by forward mode.

The result is straight-line NumPy code in which each name is an array over many points. A derivative that is zero by
the function's structure costs nothing, as in CasADi's scalar expressions.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy import special

_MOST_LINES = 3000  # at about a microsecond each. A longer function has large arrays, for which torch is as fast
_ONE = "1.0"
_TIE = "(({0} > {1}) + 0.5 * ({0} == {1}))"  # torch shares the derivative equally between equal arguments
_OTHER_TIE = "(({0} < {1}) + 0.5 * ({0} == {1}))"

RULES: dict[str, tuple[str, ...]] = {
    # The value, then its derivative by each argument, in which {r} is the value. Without any, it is piecewise constant.
    "add": ("{0} + {1}", _ONE, _ONE),
    "sub": ("{0} - {1}", _ONE, "-1.0"),
    "mul": ("{0} * {1}", "{1}", "{0}"),
    "truediv": ("{0} / {1}", "1.0 / {1}", "-{r} / {1}"),
    "pow": ("{0} ** {1}", "{1} * {0} ** ({1} - ({1} != 0))", "{r} * np.log({0} + ({0} == 0))"),
    "mod": ("{0} % {1}", _ONE, "-np.floor({0} / {1})"),
    "neg": ("-{0}", "-1.0"),
    "double": ("1.0 * {0}", _ONE),
    "abs": ("abs({0})", "np.sign({0})"),
    "square": ("{0} * {0}", "2.0 * {0}"),
    "sqrt": ("np.sqrt({0})", "0.5 / {r}"),
    "rsqrt": ("1.0 / np.sqrt({0})", "-0.5 * {r} / {0}"),
    "exp": ("np.exp({0})", "{r}"),
    "expm1": ("np.expm1({0})", "{r} + 1.0"),
    "log": ("np.log({0})", "1.0 / {0}"),
    "log10": ("np.log10({0})", "np.log10(np.e) / {0}"),
    "log1p": ("np.log1p({0})", "1.0 / (1.0 + {0})"),
    "sin": ("np.sin({0})", "np.cos({0})"),
    "cos": ("np.cos({0})", "-np.sin({0})"),
    "tan": ("np.tan({0})", "1.0 + {r} * {r}"),
    "asin": ("np.arcsin({0})", "1.0 / np.sqrt(1.0 - {0} * {0})"),
    "acos": ("np.arccos({0})", "-1.0 / np.sqrt(1.0 - {0} * {0})"),
    "atan": ("np.arctan({0})", "1.0 / (1.0 + {0} * {0})"),
    "atan2": ("np.arctan2({0}, {1})", "{1} / ({0} * {0} + {1} * {1})", "-{0} / ({0} * {0} + {1} * {1})"),
    "hypot": ("np.hypot({0}, {1})", "{0} / {r}", "{1} / {r}"),
    "sinh": ("np.sinh({0})", "np.cosh({0})"),
    "cosh": ("np.cosh({0})", "np.sinh({0})"),
    "tanh": ("np.tanh({0})", "1.0 - {r} * {r}"),
    "sigmoid": ("special.expit({0})", "{r} * (1.0 - {r})"),
    "erf": ("special.erf({0})", "2.0 / np.sqrt(np.pi) * np.exp(-{0} * {0})"),
    "relu": ("np.maximum({0}, 0.0)", "1.0 * ({0} > 0)"),
    "maximum": ("np.maximum({0}, {1})", _TIE, _OTHER_TIE),
    "minimum": ("np.minimum({0}, {1})", _OTHER_TIE, _TIE),
    "clamp_min": ("np.maximum({0}, {1})", "1.0 * ({0} >= {1})", "1.0 * ({0} < {1})"),
    "clamp_max": ("np.minimum({0}, {1})", "1.0 * ({0} <= {1})", "1.0 * ({0} > {1})"),
    "root_of_squares": ("np.sqrt({0})", "0.5 / np.where({r} == 0, np.inf, {r})"),  # a norm's slope is zero at zero
    "sign": ("np.sign({0})",),
    "floor": ("np.floor({0})",),
    "ceil": ("np.ceil({0})",),
    "lt": ("{0} < {1}",),
    "le": ("{0} <= {1}",),
    "gt": ("{0} > {1}",),
    "ge": ("{0} >= {1}",),
    "and": ("np.logical_and({0}, {1})",),
    "or": ("np.logical_or({0}, {1})",),
    "invert": ("np.logical_not({0})",),
}


def _operator(name: str, reflected: bool = False) -> Callable[..., Any]:
    def method(self: Symbol, other: Any) -> Any:
        if isinstance(other, np.ndarray):
            return NotImplemented
        return self.listing.apply(name, other, self) if reflected else self.listing.apply(name, self, other)

    return method


class Symbol:
    """A name in a listing, and the names of its derivatives by the inputs that it depends on."""

    def __init__(self, listing: Listing, name: str, slopes: dict[int, str]) -> None:
        self.listing = listing
        self.name = name
        self.slopes = slopes

    def __bool__(self) -> bool:
        raise NotImplementedError("An `if` may go another way at each point.")

    # With these, NumPy's sums and matrix products work on arrays of symbols.
    __add__ = _operator("add")
    __radd__ = _operator("add", reflected=True)
    __sub__ = _operator("sub")
    __rsub__ = _operator("sub", reflected=True)
    __mul__ = _operator("mul")
    __rmul__ = _operator("mul", reflected=True)
    __truediv__ = _operator("truediv")
    __rtruediv__ = _operator("truediv", reflected=True)


class Listing:
    """The lines of one function. They hold nothing but the `RULES` and names of its own making."""

    def __init__(self, n_inputs: int) -> None:
        self.inputs = [Symbol(self, f"inputs[{i}]", {i: _ONE}) for i in range(n_inputs)]
        self._value_lines: list[str] = []
        self._slope_lines: list[str] = []
        self._names: dict[str, str] = {}  # by expression, so that none is computed twice
        self._namespace: dict[str, Any] = {"np": np, "special": special}

    def apply(self, operation: str, *arguments: Any) -> Symbol:
        """One of the `RULES`, on symbols or numbers."""
        value, *partials = RULES[operation]
        symbols = [self._symbol(argument) for argument in arguments]
        names = [symbol.name for symbol in symbols]
        result = self._line(value.format(*names), self._value_lines)
        terms: dict[int, list[str]] = {}
        for symbol, partial in zip(symbols, partials, strict=False):
            for i, slope in symbol.slopes.items():
                factor = self._slope(partial.format(*names, r=result))
                terms.setdefault(i, []).append(self._product(factor, slope))
        return Symbol(self, result, {i: self._slope(" + ".join(each)) for i, each in terms.items()})

    def where(self, *arguments: Any) -> Symbol:
        """It selects the derivatives too, since the side that is not taken may have none."""
        test, chosen, other = map(self._symbol, arguments)
        result = self._line(f"np.where({test.name}, {chosen.name}, {other.name})", self._value_lines)
        slopes = {
            i: self._slope(f"np.where({test.name}, {chosen.slopes.get(i, 0.0)}, {other.slopes.get(i, 0.0)})")
            for i in chosen.slopes | other.slopes
        }
        return Symbol(self, result, slopes)

    def compiled(self, outputs: Sequence[Any]) -> Callable[[np.ndarray, np.ndarray, np.ndarray | None], None]:
        """A function of inputs (d, P) that fills values (m, P), and slopes (m, d, P) unless that is None.

        It does not write the slopes that are always zero.
        """
        symbols = [self._symbol(output) for output in outputs]
        lines = [
            "def fill(inputs, values, slopes):",
            *self._value_lines,
            *(f"values[{j}] = {symbol.name}" for j, symbol in enumerate(symbols)),
            "if slopes is None: return",
            *self._slope_lines,
            *(f"slopes[{j}, {i}] = {name}" for j, symbol in enumerate(symbols) for i, name in symbol.slopes.items()),
        ]
        exec(compile("\n    ".join(lines), "<traced in batches>", "exec"), self._namespace)
        return self._namespace["fill"]

    def _symbol(self, value: Any) -> Symbol:
        if isinstance(value, Symbol):
            return value
        number = np.float64(value)  # unlike Python's own, it does not raise on a division by zero
        name = self._names.setdefault(repr(number), f"c{len(self._names)}")
        self._namespace[name] = number
        return Symbol(self, name, {})

    def _product(self, first: str, second: str) -> str:
        if _ONE in (first, second):
            return second if first == _ONE else first
        return f"{first} * {second}"

    def _slope(self, expression: str) -> str:
        if expression == _ONE or expression.isidentifier():
            return expression
        return self._line(expression, self._slope_lines, prefix="d")

    def _line(self, expression: str, lines: list[str], prefix: str = "v") -> str:
        """The name of the expression. A derivative may use a value's line, but not the other way round."""
        known = self._names.get(f"v = {expression}") or self._names.get(f"{prefix} = {expression}")
        if known:
            return known
        if len(self._names) > _MOST_LINES:
            raise NotImplementedError("The function is too long.")
        name = self._names[f"{prefix} = {expression}"] = f"{prefix}{len(self._names)}"
        lines.append(f"{name} = {expression}")
        return name
