"""A user's function that is written for NumPy. It is called point by point, and differentiated by differences.

It may refuse a point by raising, as a table does beyond its range. Its value there is NaN: a solver then shortens its
step, and a difference is taken on the other side.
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

from adaptsurr.derivatives.differences import STEP, Quotient, searching, step_scale
from adaptsurr.derivatives.function import Function, as_tensor
from adaptsurr.errors import AdaptsurrError, InputError

_BUGS = (AdaptsurrError, AttributeError, ImportError, NameError, TypeError)  # which are never refusals
_inside = ContextVar("inside", default=False)
_step = ContextVar("step", default=STEP)
_columns = ContextVar("columns", default=0)
_FEWEST_COLUMNS = 24  # for fewer points, the loop costs little more than the check
_CHECKED_COLUMNS = 6


def column_count() -> int:
    """The number of points in the call that is being made, if it has a column for each, and otherwise zero."""
    return _columns.get()


def inside_numpy() -> bool:
    """Whether the caller is such a function, and so wants no tensor."""
    return _inside.get()


@contextmanager
def longer_steps() -> Iterator[None]:
    """What these change in a derivative is, on the safe side, its error."""
    token = _step.set(7.3 * STEP)
    try:
        yield
    finally:
        _step.reset(token)


@dataclass(frozen=True)
class WithJacobian:
    """A function of (t, x, g) that brings its Jacobian by x and g end to end."""

    function: Callable[..., Any]
    jacobian: Callable[..., Any]

    def __call__(self, *point: Any) -> Any:
        return self.function(*point)


class NumpyFunction(Function):
    is_numpy = True
    _vmap = _autograd = False
    _shape: tuple[int, ...] | None = None  # of its last value

    def at(self, *point: Tensor) -> Tensor:
        try:
            return torch.from_numpy(self._value(*map(_plain, point)))
        except Exception as error:
            raise self._fault(error) from error

    def tried(self, *point: Tensor) -> Tensor:
        values = self.tried_in_numpy(*(argument.detach().numpy() for argument in point))
        return torch.from_numpy(values.reshape(self._shape or ()))

    def tried_in_numpy(self, *point: Any) -> np.ndarray:
        """The same for NumPy's arrays and scalars, with a flat result."""
        arguments = [argument.copy() if argument.ndim else float(argument) for argument in point]
        try:
            if self._shape is None or all(map(_is_finite, arguments)):
                return self._value(*arguments).ravel()
        except Exception as error:
            if self._shape is None:
                raise self._fault(error) from error
            self._refused(error)
        return np.full(self._shape or (), np.nan).ravel()

    def is_a_test(self, *point: Tensor) -> bool:
        with _Calling():
            return np.asarray(self._function(*map(_plain, point))).dtype == bool

    def __call__(self, *points: Tensor) -> Tensor:
        arrays = [p.detach().numpy() for p in points]
        wanted = np.all([np.isfinite(array).all(tuple(range(1, array.ndim))) for array in arrays], 0)
        found = self._by_columns([array[wanted] for array in arrays])
        if found is None:
            found = self._loop([array[wanted] for array in arrays])
        values = np.full((len(wanted), found.shape[1]), np.nan)
        values[wanted] = found
        return torch.from_numpy(values)

    def on_last_axis(self, z: Tensor) -> Tensor:
        """Its differences stand in the graph, so that it can be part of a model that autograd differentiates."""
        if not z.requires_grad:
            return self.tried(z).reshape(-1) if z.dim() == 1 else super().on_last_axis(z)
        rows = z.reshape(-1, z.shape[-1])
        value, (slopes,) = self.jacobian(rows.detach(), wrt=(0,))
        return (value + (slopes.nan_to_num(0) @ (rows - rows.detach())[..., None])[..., 0]).reshape(*z.shape[:-1], -1)

    def verify(self, *points: Tensor, wrt: tuple[int, ...]) -> tuple[Tensor, list[Tensor]]:
        """A Jacobian of its own is dropped if it is not what differences give."""
        value, claimed = self.jacobian(*points, wrt=wrt)
        if isinstance(self._function, WithJacobian) and wrt == (1, 2):
            _, found = super().jacobian(*points, wrt=wrt)
            sizes = torch.cat([step_scale(points[i]) for i in wrt], 1)[:, None]
            own, differences = (torch.cat(parts, 2) * sizes for parts in (claimed, found))
            floor = 1e-6 * (differences.abs().amax(2, keepdim=True) + value.abs()[..., None])
            wrong = (own - differences).abs() > 1e-2 * differences.abs() + floor
            if (wrong.double().mean(0) > 0.1).any():  # a kink spoils only the points beside it
                warnings.warn(
                    f"The derivatives that {self.name} brings are wrong, so differences replace them.", stacklevel=2
                )
                self._function = self._function.function
                return value, found
        return value, claimed

    def jacobian(self, *points: Tensor, wrt: tuple[int, ...]) -> tuple[Tensor, list[Tensor]]:
        if isinstance(self._function, WithJacobian) and wrt == (1, 2):
            value = self(*points)
            with suppress(InputError):  # it refuses them all
                slopes = NumpyFunction(self.name, self._function.jacobian)(*points).reshape(*value.shape, -1)
                if slopes.isfinite().all():
                    return value, list(slopes.split([points[i].shape[1] for i in wrt], 2))
        return super().jacobian(*points, wrt=wrt)

    def differences(self, quotient: Quotient, argument: Tensor) -> Tensor:
        return searching(quotient, argument, _step.get())

    def _dot(self, value: Any, weights: Any) -> Any:
        return as_array(value).ravel() @ weights

    def _shifted(self, points: tuple[Tensor, ...], i: int, step: Tensor) -> Tensor:
        """A step of zero costs no call."""
        point, entry = step.nan_to_num(0).nonzero().T
        arguments = [p.detach()[point] for p in points]
        if len(point):
            arguments[i].view(len(point), -1)[torch.arange(len(point)), entry] += step[point, entry]
        moved = self(*arguments)
        values = moved.new_full((*step.shape, moved.shape[1]), torch.nan)
        values[point, entry] = moved
        return values.mT

    def _by_columns(self, arrays: list[np.ndarray]) -> np.ndarray | None:
        """One call with a column for each point, as `solve_ivp(vectorized=True)` makes. None if that does not work.

        Most functions that index x allow it by chance. One that sums over x does not, and may not raise. So some points
        are always evaluated singly too, and only an optimiser's search does this, never the bound.
        """
        count = len(arrays[0])
        if not self.try_columns or count < _FEWEST_COLUMNS:
            return None
        token = _columns.set(count)
        try:
            with _Calling(), warnings.catch_warnings(action="error"):
                values = as_array(self._function(*(array.T.copy() for array in arrays))).reshape(-1, count).T
        except Exception:
            values = np.empty((count, 0))
        finally:
            _columns.reset(token)
        rows = np.linspace(0, count - 1, _CHECKED_COLUMNS).astype(int)
        singly = self._loop([array[rows] for array in arrays])
        rounding = 1e-12 * abs(np.nan_to_num(singly)).max(0)
        self.try_columns = singly.shape == values[rows].shape and np.allclose(values[rows], singly, 0, rounding, True)
        return values if self.try_columns else None

    def _loop(self, arrays: list[np.ndarray]) -> np.ndarray:
        """The arrays are its own to write into. They are (n, ...), and the result is (n, n_out)."""
        rows = zip(*(array.tolist() if array.ndim == 1 else array for array in arrays), strict=True)
        function, values, refusal, length = self._function, None, None, -1
        with _Calling():
            for i, row in enumerate(rows):
                try:
                    value = function(*row)
                except Exception as error:
                    self._refused(refusal := error)
                    continue
                if values is not None and (
                    len(value) == length if type(value) is list else getattr(value, "shape", ()) == self._shape
                ):
                    try:  # most values need no more than this, which is a good part of the time
                        values[i] = value
                        continue
                    except (TypeError, ValueError):
                        pass
                value = self._checked(value)
                if values is None:
                    self._shape, length = value.shape, len(value) if value.ndim == 1 else -1
                    values = np.full((len(arrays[0]), *value.shape), np.nan, complex)
                if value.size != values[i].size:
                    sizes = sorted((value.size, values[i].size))
                    raise InputError(f"{self.name} must always return the same number of values; got {sizes}.")
                values[i] = value.reshape(values.shape[1:])
        if self._shape is None:
            raise self._fault(refusal or ValueError("its arguments are not finite"))
        shape = len(arrays[0]), int(np.prod(self._shape))
        return np.full(shape, np.nan) if values is None else as_array(values).reshape(shape)

    def _value(self, *arguments: Any) -> np.ndarray:
        with _Calling():
            value = self._checked(self._function(*arguments))
        self._shape = value.shape
        return value

    def _checked(self, value: Any) -> np.ndarray:
        try:
            return as_array(value)
        except (TypeError, ValueError) as error:
            raise InputError(f"{self.name} must return numbers; got {value!r:.100}.") from error

    def _refused(self, error: Exception) -> None:
        if isinstance(error, _BUGS):
            raise self._fault(error) from error
        self.refusal = str(self._fault(error))

    def _fault(self, error: Exception) -> AdaptsurrError:
        if isinstance(error, AdaptsurrError):
            return error
        hint = ' With arrays="numpy", its arguments are NumPy arrays.' * ("Tensor" in str(error))
        text = " ".join(str(error).replace("**", "").split()).rstrip(".")
        return InputError(f"{self.name} raised {type(error).__name__}: {text}.{hint}")


class EitherFunction:
    """A function of one argument that belongs to no problem. Its first call shows whether it is written for NumPy."""

    def __init__(self, name: str, function: Callable[..., Any]) -> None:
        self._chosen, self._other = Function(name, function), NumpyFunction(name, function)
        self._settled = False

    def settled_at(self, point: Tensor) -> Function:
        if not self._settled and not self._chosen.batches(point.detach()[None]):
            with suppress(InputError):
                self._other.at(point)
                self._chosen = self._other
        self._settled = True
        return self._chosen

    def on_last_axis(self, z: Tensor) -> Tensor:
        return (self._chosen if self._settled else self.settled_at(z.reshape(-1, z.shape[-1])[0])).on_last_axis(z)


class _Calling:
    def __enter__(self) -> None:
        self._token, self._quiet = _inside.set(True), np.errstate(all="ignore")
        self._quiet.__enter__()

    def __exit__(self, *error: Any) -> None:
        self._quiet.__exit__(*error)
        _inside.reset(self._token)


def as_array(value: Any) -> np.ndarray:
    """A float64 copy. A list may mix numbers with arrays, and a complex number is no value."""
    if value is None:
        raise TypeError("it returned None")
    if (count := _columns.get()) and isinstance(value, list | tuple):
        return np.vstack([np.broadcast_to(item, (*np.shape(item)[:-1], count)) for item in map(as_array, value)])
    try:
        array = value.detach().numpy().copy() if isinstance(value, Tensor) else np.array(value)
    except ValueError:
        array = np.hstack([as_array(item).ravel() for item in value])
    if array.dtype.kind == "c":
        return np.where(array.imag == 0, array.real, np.nan)
    if isinstance(value, list | tuple) and array.shape[1:] == (1,) and isinstance(value[0], np.ndarray):
        array = array[:, 0]  # as in [-g, g], for one output
    return array.astype(float, copy=False)


def as_given(value: Any) -> Any:
    """In the arrays of the function that is being called."""
    return as_array(value) if _inside.get() else as_tensor(value)


def _is_finite(argument: Any) -> bool:
    """Of a float or a vector. A scalar product is NumPy's quickest way to look at every entry."""
    return math.isfinite(argument if isinstance(argument, float) else argument.dot(argument))


def _plain(argument: Tensor) -> Any:
    return argument.item() if argument.dim() == 0 else argument.detach().numpy().copy()
