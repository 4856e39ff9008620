"""A user's function that is written for NumPy. As a rule, it is called point by point and differenced.

It may refuse a point by raising, as a table does beyond its range. Once it has given a value, the value at such a point
is NaN: a solver then shortens its step, and a difference is taken on the other side. Only `at` still raises.
"""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from adaptsurr.derivatives.calling import (
    NumpyCall,
    as_array,
    as_numpy_argument,
    call_by_columns,
)
from adaptsurr.derivatives.checking import Points, is_supplied_wrongly
from adaptsurr.derivatives.differences import STEP, Quotient
from adaptsurr.derivatives.function import Function
from adaptsurr.derivatives.step_search import searched_differences
from adaptsurr.errors import AdaptsurrError, InputError

_BUGS = (AdaptsurrError, AttributeError, ImportError, NameError, TypeError)  # which are never refusals
_X_AND_G = (1, 2)  # the places of the arguments that a supplied Jacobian covers
_LONGER_STEP = 7.3 * STEP  # it has far more truncation error, and rounds differently, being no whole multiple
_FEWEST_COLUMNS = 24  # for fewer points, the loop costs little more than the check
_CHECKED_COLUMNS = 6  # that are also evaluated singly. More would use up what the columns save
_COLUMN_ROUNDING = 1e-12  # of an output's peak, by which vectorised arithmetic may differ from the scalar kind

_relative_step = ContextVar("relative_step", default=STEP)


@contextmanager
def longer_steps() -> Iterator[None]:
    """Take differences with longer steps. What that changes in a derivative is, on the safe side, its error."""
    token = _relative_step.set(_LONGER_STEP)
    try:
        yield
    finally:
        _relative_step.reset(token)


@dataclass(frozen=True)
class WithJacobian:
    """A function of (t, x, g) that supplies its own Jacobian, with the columns for x and then those for g."""

    function: Callable[..., Any]
    jacobian: Callable[..., Any]

    def __call__(self, *point: Any) -> Any:
        return self.function(*point)


class NumpyFunction(Function):
    """A `Function` that passes floats and NumPy arrays to the user's code. Its callers still see tensors."""

    is_numpy = True
    _vmap = False
    _autograd = False
    _shape: tuple[int, ...] | None = None  # of its last value. Until there is one, a refusal is an error

    def at(self, *point: Tensor) -> Tensor:
        try:
            return torch.from_numpy(self._value(*map(as_numpy_argument, point)))
        except Exception as error:
            raise self._as_input_error(error) from error

    def tried(self, *point: Tensor) -> Tensor:
        values = self.tried_in_numpy(*(argument.detach().numpy() for argument in point))
        return torch.from_numpy(values.reshape(self._shape or ()))

    def tried_in_numpy(self, *point: Any) -> np.ndarray:
        arguments = [argument.copy() if argument.ndim else float(argument) for argument in point]
        try:
            if self._shape is None or all(map(_is_finite, arguments)):
                return self._value(*arguments).ravel()
        except Exception as error:
            if self._shape is None:
                raise self._as_input_error(error) from error
            self._note_refusal(error)
        return np.full(self._shape or (), np.nan).ravel()

    def returns_bool(self, *point: Tensor) -> bool:
        with NumpyCall():
            return np.asarray(self._function(*map(as_numpy_argument, point))).dtype == bool

    def __call__(self, *points: Tensor) -> Tensor:
        """Return the values (n, n_out). A point that is not finite gives NaN, without a call."""
        arrays = [argument.detach().numpy() for argument in points]
        finite_by_argument = [np.isfinite(array).all(tuple(range(1, array.ndim))) for array in arrays]
        is_finite = np.all(finite_by_argument, 0)
        finite_points = [array[is_finite] for array in arrays]
        found = self._values_by_columns(finite_points)
        if found is None:
            found = self._values_one_by_one(finite_points)
        values = np.full((len(is_finite), found.shape[1]), np.nan)
        values[is_finite] = found
        return torch.from_numpy(values)

    def on_last_axis(self, z: Tensor) -> Tensor:
        """Put its differences into the graph, so that it can be part of a model that autograd differentiates."""
        if not z.requires_grad:
            return self.tried(z).reshape(-1) if z.dim() == 1 else super().on_last_axis(z)
        rows = z.reshape(-1, z.shape[-1])
        value, (slopes,) = self.jacobian(rows.detach(), wrt=(0,))
        displacement = rows - rows.detach()  # zero, with a derivative of one
        # A NaN slope times that zero would spoil the value too.
        linear_term = (slopes.nan_to_num(0) @ displacement[..., None])[..., 0]
        return (value + linear_term).reshape(*z.shape[:-1], -1)

    def jacobian(self, *points: Tensor, wrt: tuple[int, ...]) -> tuple[Tensor, list[Tensor]]:
        """Use the Jacobian that the function supplies if it is finite, and otherwise differences."""
        if isinstance(self._function, WithJacobian) and wrt == _X_AND_G:
            value = self(*points)
            with suppress(InputError):  # it refuses all the points
                slopes = NumpyFunction(self.name, self._function.jacobian)(*points).reshape(*value.shape, -1)
                if slopes.isfinite().all():
                    return value, list(slopes.split([points[i].shape[1] for i in wrt], 2))
        return super().jacobian(*points, wrt=wrt)

    def verify(self, *points: Tensor, wrt: tuple[int, ...]) -> tuple[Tensor, list[Tensor]]:
        """Drop for good a Jacobian that the function supplies, if it is not what differences give."""
        value, jacobians = self.jacobian(*points, wrt=wrt)
        if isinstance(self._function, WithJacobian) and wrt == _X_AND_G:
            _, differences = super().jacobian(*points, wrt=wrt)
            if is_supplied_wrongly(jacobians, differences, tuple(points[i] for i in wrt), value):
                warnings.warn(
                    f"The derivatives that {self.name} brings are wrong, so differences replace them.", stacklevel=2
                )
                self._function = self._function.function
                return value, differences
        return value, jacobians

    def differences(self, quotient: Quotient, argument: Tensor) -> Tensor:
        return searched_differences(quotient, argument, _relative_step.get())

    def _dot(self, value: Any, weights: Any) -> Any:
        return as_array(value).ravel() @ weights

    def _shifted_values(self, points: Points, i: int, step: Tensor) -> Tensor:
        """Give NaN without a call for a step of zero, or for one of NaN, as from a point that has no value."""
        point, entry = step.nan_to_num(0).nonzero().T
        n_calls = len(point)
        arguments = [argument.detach()[point] for argument in points]
        if n_calls:  # `view` cannot infer the width of no rows
            arguments[i].view(n_calls, -1)[torch.arange(n_calls), entry] += step[point, entry]
        moved = self(*arguments)
        values = moved.new_full((*step.shape, moved.shape[1]), torch.nan)
        values[point, entry] = moved
        return values.mT

    def _values_by_columns(self, arrays: list[np.ndarray]) -> np.ndarray | None:
        """Make one call with a column for each point, as `solve_ivp(vectorized=True)` does. None means that it failed.

        Most functions that index x allow it by chance. One that sums over x does not, and may not raise. So some points
        are always evaluated singly too, and only an optimiser's search does this, never the bound.
        """
        n_points = len(arrays[0])
        if not self.try_columns or n_points < _FEWEST_COLUMNS:
            return None
        try:
            with call_by_columns(n_points), warnings.catch_warnings(action="error"):
                values = as_array(self._function(*(array.T.copy() for array in arrays))).reshape(-1, n_points).T
        except Exception:
            values = np.empty((n_points, 0))  # it fails the comparison below, which ends the attempts
        checked = np.linspace(0, n_points - 1, _CHECKED_COLUMNS).astype(int)
        singly = self._values_one_by_one([array[checked] for array in arrays])
        self.try_columns = _agree(values[checked], singly)
        return values if self.try_columns else None

    def _values_one_by_one(self, arrays: list[np.ndarray]) -> np.ndarray:
        """Return the values (n, n_out) at the points (n, ...). The function may write into these arrays."""
        n_points = len(arrays[0])
        points = zip(*(array.tolist() if array.ndim == 1 else array for array in arrays), strict=True)
        function = self._function
        refusal: Exception = ValueError("its arguments are not finite")
        values = None  # until the first value shows their shape
        list_length = -1  # of a list that has that shape
        with NumpyCall():
            for i, point in enumerate(points):
                try:
                    value = function(*point)
                except Exception as error:
                    self._note_refusal(error)
                    refusal = error
                    continue
                # Most values can be stored as they come. Converting them would be a good part of the time.
                fits = len(value) == list_length if type(value) is list else getattr(value, "shape", ()) == self._shape
                if fits and values is not None:
                    try:
                        values[i] = value
                        continue
                    except (TypeError, ValueError):
                        pass
                value = self._as_numbers(value)
                if values is None:
                    self._shape = value.shape
                    list_length = len(value) if value.ndim == 1 else -1
                    # They are complex, so that `as_array` can turn a value with an imaginary part into NaN.
                    values = np.full((n_points, *value.shape), np.nan, complex)
                if value.size != values[i].size:
                    sizes = sorted((value.size, values[i].size))
                    raise InputError(f"{self.name} must always return the same number of values; got {sizes}.")
                values[i] = value.reshape(values.shape[1:])
        if self._shape is None:
            raise self._as_input_error(refusal)
        shape = (n_points, math.prod(self._shape))
        return np.full(shape, np.nan) if values is None else as_array(values).reshape(shape)

    def _value(self, *arguments: Any) -> np.ndarray:
        with NumpyCall():
            value = self._as_numbers(self._function(*arguments))
        self._shape = value.shape
        return value

    def _as_numbers(self, value: Any) -> np.ndarray:
        try:
            return as_array(value)
        except (TypeError, ValueError) as error:
            raise InputError(f"{self.name} must return numbers; got {value!r:.100}.") from error

    def _note_refusal(self, error: Exception) -> None:
        """Keep the error's text for the message of a solve that fails here. Raise it if it shows a bug."""
        if isinstance(error, _BUGS):
            raise self._as_input_error(error) from error
        self.refusal = str(self._as_input_error(error))

    def _as_input_error(self, error: Exception) -> AdaptsurrError:
        if isinstance(error, AdaptsurrError):
            return error
        hint = ' With arrays="numpy", its arguments are NumPy arrays.' if "Tensor" in str(error) else ""
        # Some libraries, such as Cantera, frame a message in lines of asterisks.
        text = " ".join(str(error).replace("**", "").split()).rstrip(".")
        return InputError(f"{self.name} raised {type(error).__name__}: {text}.{hint}")


class EitherFunction:
    """A function of one argument that belongs to no problem, so nothing says whether it is written for NumPy.

    Its first call settles that. Pickled surrogates hold instances, so the names of the attributes are a stored format.
    """

    def __init__(self, name: str, function: Callable[..., Any]) -> None:
        self._chosen = Function(name, function)
        self._other = NumpyFunction(name, function)
        self._settled = False

    def settled_at(self, point: Tensor) -> Function:
        """Return the wrapper for torch, unless vmap fails at this point and NumPy arrays are accepted there."""
        if not self._settled and not self._chosen.can_batch(point.detach()[None]):
            with suppress(InputError):
                self._other.at(point)
                self._chosen = self._other
        self._settled = True
        return self._chosen

    def on_last_axis(self, z: Tensor) -> Tensor:
        """Return the values: (..., n_in) -> (..., n_out)."""
        if not self._settled:
            self.settled_at(z.reshape(-1, z.shape[-1])[0])
        return self._chosen.on_last_axis(z)


def _agree(by_columns: np.ndarray, singly: np.ndarray) -> bool:
    if by_columns.shape != singly.shape:
        return False
    rounding = _COLUMN_ROUNDING * abs(np.nan_to_num(singly)).max(0)
    return np.allclose(by_columns, singly, rtol=0, atol=rounding, equal_nan=True)


def _is_finite(argument: Any) -> bool:
    """Test a float or a vector. A scalar product is NumPy's quickest way to look at every entry.

    It overflows for an entry beyond about 1e154, which therefore counts as not finite.
    """
    return math.isfinite(argument if isinstance(argument, float) else argument.dot(argument))
