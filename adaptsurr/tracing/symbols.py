"""Scalar symbols that write down the arithmetic done on them, and that of its derivatives by forward mode.

The result is straight-line NumPy code in which each name is an array over many points. For a * sin(b) it is:

    def fill(inputs, values, jacobians):
        v0 = np.sin(inputs[1])
        v2 = inputs[0] * v0
        values[0] = v2
        if jacobians is None: return
        d1 = np.cos(inputs[1])
        d3 = inputs[0]
        d4 = d3 * d1
        jacobians[0, 0] = v0
        jacobians[0, 1] = d4

A derivative that is zero by the function's structure costs nothing, as in CasADi's scalar expressions.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy import special

_MOST_LINES = 3000  # at about a microsecond each. A longer function has large arrays, for which torch is as fast
_ONE = "1.0"
# The derivatives of a maximum or a minimum. torch shares them equally between equal arguments.
_FIRST_IS_GREATER = "(({0} > {1}) + 0.5 * ({0} == {1}))"
_FIRST_IS_LESS = "(({0} < {1}) + 0.5 * ({0} == {1}))"

# For each operation, the source of its value and then of its partial derivative by each argument. {0} and {1} stand for
# the arguments, and {value} for the operation's value. One that has no derivatives here is piecewise constant.
RULES: dict[str, tuple[str, ...]] = {
    "add": ("{0} + {1}", _ONE, _ONE),
    "sub": ("{0} - {1}", _ONE, "-1.0"),
    "mul": ("{0} * {1}", "{1}", "{0}"),
    "truediv": ("{0} / {1}", "1.0 / {1}", "-{value} / {1}"),
    # At a base of zero, the comparisons avoid 0 · ∞ for an exponent of zero, and the logarithm of zero, as torch does.
    "pow": ("{0} ** {1}", "{1} * {0} ** ({1} - ({1} != 0))", "{value} * np.log({0} + ({0} == 0))"),
    "mod": ("{0} % {1}", _ONE, "-np.floor({0} / {1})"),
    "neg": ("-{0}", "-1.0"),
    "double": ("1.0 * {0}", _ONE),
    "abs": ("abs({0})", "np.sign({0})"),
    "square": ("{0} * {0}", "2.0 * {0}"),
    "sqrt": ("np.sqrt({0})", "0.5 / {value}"),
    "rsqrt": ("1.0 / np.sqrt({0})", "-0.5 * {value} / {0}"),
    "exp": ("np.exp({0})", "{value}"),
    "expm1": ("np.expm1({0})", "{value} + 1.0"),
    "log": ("np.log({0})", "1.0 / {0}"),
    "log10": ("np.log10({0})", "np.log10(np.e) / {0}"),
    "log1p": ("np.log1p({0})", "1.0 / (1.0 + {0})"),
    "sin": ("np.sin({0})", "np.cos({0})"),
    "cos": ("np.cos({0})", "-np.sin({0})"),
    "tan": ("np.tan({0})", "1.0 + {value} * {value}"),
    "asin": ("np.arcsin({0})", "1.0 / np.sqrt(1.0 - {0} * {0})"),
    "acos": ("np.arccos({0})", "-1.0 / np.sqrt(1.0 - {0} * {0})"),
    "atan": ("np.arctan({0})", "1.0 / (1.0 + {0} * {0})"),
    "atan2": ("np.arctan2({0}, {1})", "{1} / ({0} * {0} + {1} * {1})", "-{0} / ({0} * {0} + {1} * {1})"),
    "hypot": ("np.hypot({0}, {1})", "{0} / {value}", "{1} / {value}"),
    "sinh": ("np.sinh({0})", "np.cosh({0})"),
    "cosh": ("np.cosh({0})", "np.sinh({0})"),
    "tanh": ("np.tanh({0})", "1.0 - {value} * {value}"),
    "sigmoid": ("special.expit({0})", "{value} * (1.0 - {value})"),
    "erf": ("special.erf({0})", "2.0 / np.sqrt(np.pi) * np.exp(-{0} * {0})"),
    "relu": ("np.maximum({0}, 0.0)", "1.0 * ({0} > 0)"),
    "maximum": ("np.maximum({0}, {1})", _FIRST_IS_GREATER, _FIRST_IS_LESS),
    "minimum": ("np.minimum({0}, {1})", _FIRST_IS_LESS, _FIRST_IS_GREATER),
    "clamp_min": ("np.maximum({0}, {1})", "1.0 * ({0} >= {1})", "1.0 * ({0} < {1})"),
    "clamp_max": ("np.minimum({0}, {1})", "1.0 * ({0} <= {1})", "1.0 * ({0} > {1})"),
    # The root within a norm, whose derivative torch takes to be zero at zero.
    "root_of_squares": ("np.sqrt({0})", "0.5 / np.where({value} == 0, np.inf, {value})"),
    # Piecewise constant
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


def n_arguments(operation: str) -> int:
    """Return how many arguments one of the `RULES` takes."""
    value_source = RULES[operation][0]
    return 2 if "{1}" in value_source else 1


def _operator(operation: str, reflected: bool = False) -> Callable[..., Any]:
    """Return the method of `Symbol` for one of Python's binary operators."""

    def method(self: Symbol, other: Any) -> Any:
        if isinstance(other, np.ndarray):  # NumPy then applies the operator to each entry
            return NotImplemented
        if reflected:
            return self.listing.apply(operation, other, self)
        return self.listing.apply(operation, self, other)

    return method


class Symbol:
    """One scalar of the function.

    Attributes:
        listing: Where operations on it are written.
        name: Its name in the generated code.
        derivatives: The names of its derivatives, by the index of each input that it depends on.
    """

    def __init__(self, listing: Listing, name: str, derivatives: dict[int, str]) -> None:
        self.listing = listing
        self.name = name
        self.derivatives = derivatives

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
    """The source of one function, as it is being written. It holds nothing but the `RULES` and generated names.

    Constants are named c..., values v... and derivatives d..., with one count for all three.

    Attributes:
        inputs: A symbol for each of the function's inputs.
    """

    def __init__(self, n_inputs: int) -> None:
        self.inputs = [Symbol(self, f"inputs[{i}]", {i: _ONE}) for i in range(n_inputs)]
        self._value_lines: list[str] = []
        self._derivative_lines: list[str] = []
        self._names: dict[tuple[str, str], str] = {}  # by prefix and expression, so that none is computed twice
        self._namespace: dict[str, Any] = {"np": np, "special": special}

    def apply(self, operation: str, *arguments: Any) -> Symbol:
        """Write one of the `RULES` on symbols or numbers, with its derivatives by the chain rule."""
        value_source, *partial_sources = RULES[operation]
        symbols = [self._as_symbol(argument) for argument in arguments]
        names = [symbol.name for symbol in symbols]
        value = self._value(value_source.format(*names))

        summands: dict[int, list[str]] = {}  # of the derivative by each input
        for symbol, partial_source in zip(symbols, partial_sources, strict=False):  # none if piecewise constant
            for i, inner in symbol.derivatives.items():
                outer = self._derivative(partial_source.format(*names, value=value))
                summands.setdefault(i, []).append(_product(outer, inner))
        derivatives = {i: self._derivative(" + ".join(products)) for i, products in summands.items()}
        return Symbol(self, value, derivatives)

    def where(self, *arguments: Any) -> Symbol:
        """Write where(condition, if_true, if_false).

        The derivatives are selected, and not multiplied by 0 or 1, since the side that is not taken may have none.
        """
        condition, if_true, if_false = map(self._as_symbol, arguments)
        value = self._value(f"np.where({condition.name}, {if_true.name}, {if_false.name})")
        derivatives = {}
        for i in if_true.derivatives | if_false.derivatives:
            first = if_true.derivatives.get(i, "0.0")
            second = if_false.derivatives.get(i, "0.0")
            derivatives[i] = self._derivative(f"np.where({condition.name}, {first}, {second})")
        return Symbol(self, value, derivatives)

    def compiled(self, outputs: Sequence[Any]) -> Callable[[np.ndarray, np.ndarray, np.ndarray | None], None]:
        """Return fill(inputs, values, jacobians) for these m outputs, of d inputs at P points.

        It reads inputs (d, P), and writes values (m, P) and, unless they are None, jacobians (m, d, P). It does not
        write the derivatives that are always zero.
        """
        symbols = [self._as_symbol(output) for output in outputs]
        lines = ["def fill(inputs, values, jacobians):", *self._value_lines]
        for row, symbol in enumerate(symbols):
            lines.append(f"values[{row}] = {symbol.name}")
        lines.append("if jacobians is None: return")
        lines += self._derivative_lines
        for row, symbol in enumerate(symbols):
            lines += [f"jacobians[{row}, {i}] = {name}" for i, name in symbol.derivatives.items()]
        exec(compile("\n    ".join(lines), "<traced in batches>", "exec"), self._namespace)
        return self._namespace["fill"]

    def _as_symbol(self, value: Any) -> Symbol:
        """Return a symbol as it is, and a number as a named constant."""
        if isinstance(value, Symbol):
            return value
        number = np.float64(value)  # unlike Python's own, it does not raise on a division by zero
        name = self._names.setdefault(("c", repr(number)), f"c{len(self._names)}")
        self._namespace[name] = number
        return Symbol(self, name, {})

    def _value(self, expression: str) -> str:
        """Return a name for an expression among the values. It cannot use a derivative's line, which comes later."""
        return self._name_for(expression, "v", self._value_lines)

    def _derivative(self, expression: str) -> str:
        """Return a name for an expression among the derivatives. That may be the name of a value."""
        if expression == _ONE or expression.isidentifier():
            return expression
        return self._names.get(("v", expression)) or self._name_for(expression, "d", self._derivative_lines)

    def _name_for(self, expression: str, prefix: str, lines: list[str]) -> str:
        """Return the name that an expression has in these lines, after adding a line for it if it has none."""
        key = (prefix, expression)
        if key not in self._names:
            if len(self._names) > _MOST_LINES:
                raise NotImplementedError("The function is too long.")
            self._names[key] = f"{prefix}{len(self._names)}"
            lines.append(f"{self._names[key]} = {expression}")
        return self._names[key]


def _product(first: str, second: str) -> str:
    """Return the source of a product, without a factor of one."""
    if first == _ONE:
        return second
    if second == _ONE:
        return first
    return f"{first} * {second}"
