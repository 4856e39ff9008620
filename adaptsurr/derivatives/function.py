"""A user's function of one point, evaluated and differentiated at many points at once.

It starts on the fast path, with `torch.vmap` and autograd. If autograd fails, it falls back for good to finite
differences, and if vmap fails, to those and a loop. `Function` warns of either. `checking` says why autograd must be
verified.
"""

from __future__ import annotations

import copy
import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from adaptsurr.derivatives.backpropagation import copies_are_faster, jacobians_by_copies, jacobians_by_rows
from adaptsurr.derivatives.calling import NumpyCall, as_numpy_argument, as_tensor
from adaptsurr.derivatives.checking import Points, is_cut, is_too_coarse
from adaptsurr.derivatives.differences import STEP, Quotient, central, step_scale
from adaptsurr.errors import AdaptsurrError, InputError

_HOW_TO_WRITE = (
    "Use torch operations on the arguments: torch.stack([...]) for torch.tensor([...]), torch.sin for math.sin "
    "or np.sin, torch.where for `if`, and no float(), .item() or .detach()."
)
# Within these, a batched value is the same as a single one. They are loose enough for a function that uses float32.
_BATCH_RTOL = 1e-4
_BATCH_ATOL = 1e-6  # of the largest value


class Function:
    """Wraps a function of one point that is written in torch, and returns a vector.

    An argument named `point` is one point. With `points`, every argument has n points along its first axis.
    Pickled surrogates hold instances, so the names of the attributes are a stored format.

    Attributes:
        name: What messages call it.
        is_numpy: Whether it is written for NumPy, so that only finite differences can differentiate it.
        advice: A sentence for messages, for when it seems to be written for NumPy and not in torch.
        pattern: Where its Jacobian is not zero, once `sparse_jacobian` has found that.
        try_columns: Whether one that is written for NumPy may be offered many points at once.
        refusal: What it last raised, if it is of the kind that may refuse a point.
    """

    is_numpy = False
    advice = ""
    pattern: Any = None
    try_columns = False
    refusal = ""

    _vmap = True  # whether vmap can batch it, as far as is known
    _autograd = True  # whether autograd can differentiate it, as far as is known
    _batch_checked = False  # whether vmap was seen to give the right value
    _n_out = 0  # its number of outputs, once it has been differentiated
    _tracking = False  # whether it takes derivatives of its own, so that its arguments must require gradients

    def __init__(self, name: str, function: Callable[..., Any]) -> None:
        if not callable(function):
            raise InputError(f"{name} must be a function; got {function!r:.100}.")
        self.name = name
        self._function = function

    # Values at one point

    def at(self, *point: Tensor) -> Tensor:
        """Return the value in the shape that the user gave. Errors other than adaptsurr's become InputErrors."""
        try:
            return self._call_on_copies(*point)
        except AdaptsurrError:
            raise
        except Exception as error:
            # This error shows that it differentiates by its own arguments. Call again with ones that allow that.
            if "does not require grad" in str(error) and not self._tracking:
                self._tracking = True
                return self.at(*point)
            hint = self._hint(error, point)
            raise InputError(f"{self.name} raised {type(error).__name__}: {error}.{hint}") from error

    def tried(self, *point: Tensor) -> Tensor:
        """Return `at` for a solver, which may well try a point that it then rejects.

        A `NumpyFunction` gives NaN where it refuses the point. One that is written in torch raises, as in `at`.
        """
        return self.at(*point)

    def tried_in_numpy(self, *point: Any) -> np.ndarray:
        """Return `tried` for NumPy's arrays and scalars, as a flat array."""
        tensors = (torch.from_numpy(np.array(argument)) for argument in point)
        return self.tried(*tensors).detach().reshape(-1).numpy()

    def returns_bool(self, *point: Tensor) -> bool:
        return torch.as_tensor(self._function(*_clones(point))).dtype == torch.bool

    def _call_on_copies(self, *point: Tensor) -> Tensor:
        """Pass copies in and a copy out, since the function may write into its arguments or reuse its result."""
        if torch.is_grad_enabled() and not self._tracking:
            return as_tensor(self._function(*_clones(point))).clone()
        with torch.inference_mode(False), torch.enable_grad():  # it may take derivatives of its own
            arguments = [argument.detach().clone().requires_grad_(self._tracking) for argument in point]
            return as_tensor(self._function(*arguments)).detach().clone()

    def _hint(self, error: Exception, point: Points) -> str:
        """Return a sentence on the likely cause of this error, or nothing."""
        if "double" in str(error).lower():
            return " Its arguments are float64, so give its own tensors dtype=torch.float64."
        # A function that vmap has run is written in torch, so the advice would mislead.
        if self.advice and not self._batch_checked and self._numpy_may_help(error, point):
            return self.advice
        return ""

    def _numpy_may_help(self, error: Exception, point: Points) -> bool:
        """Call the function with NumPy arrays, and say whether that gets past the error that tensors gave."""
        try:
            with NumpyCall(), warnings.catch_warnings(action="ignore"):
                self._function(*map(as_numpy_argument, point))
        except ValueError as other:  # a new one may be only a table that refuses a made-up value
            return str(other) != str(error)
        except Exception:
            return False
        return True

    # Values at many points

    def __call__(self, *points: Tensor) -> Tensor:
        """Return the values (n, n_out)."""
        if self._vmap:
            try:
                return self._values_by_vmap(*points)
            except Exception:  # the loop raises again if the fault is not vmap's
                pass
        values = self._values_by_loop(*points)
        if self._vmap:
            self._vmap = False
            self._autograd = False  # the loop detaches its arguments
            warnings.warn(
                f"{self.name} cannot be batched with torch.vmap, so it runs in a slow loop. {self._how_to_write}",
                stacklevel=2,
            )
        return values

    def can_batch(self, *points: Tensor) -> bool:
        """Say whether vmap can evaluate it at these points."""
        try:
            self._values_by_vmap(*points)
        except Exception:
            return False
        return True

    def over_time(self, t: Tensor, *held: Tensor) -> Tensor:
        """Return the values (n, n_out) at n times, with one value of each other argument.

        Only t is batched, so whatever does not depend on it is computed once.
        """
        if self._vmap and self._batch_checked:  # otherwise the call below first checks vmap
            with suppress(Exception):  # as when it writes a function of t into its state
                return torch.vmap(lambda time: self._flat_value(time, *held))(t).detach()
        return self(t, *(vector.expand(len(t), -1) for vector in held)).detach()

    def on_last_axis(self, z: Tensor) -> Tensor:
        """Return the values of a function of one vector: (..., n_in) -> (..., n_out)."""
        if z.dim() == 1:
            return self.at(z).reshape(-1)
        return self(z.reshape(-1, z.shape[-1])).reshape(*z.shape[:-1], -1)

    def _flat_value(self, *point: Tensor) -> Tensor:
        return as_tensor(self._function(*_clones(point))).reshape(-1)

    def _values_by_vmap(self, *points: Tensor) -> Tensor:
        values = torch.vmap(self._flat_value)(*points)
        if not self._batch_checked:
            # vmap can change a result without raising, so one point is compared, once, with a plain call.
            last_alone = self.at(*(argument[-1].detach() for argument in points)).reshape(-1)
            atol = _BATCH_ATOL * values.detach().nan_to_num(0, 0, 0).abs().max().item()
            if not torch.allclose(values[-1].detach(), last_alone, rtol=_BATCH_RTOL, atol=atol, equal_nan=True):
                raise RuntimeError("vmap changes the result")
            self._batch_checked = True
        return values

    def _values_by_loop(self, *points: Tensor) -> Tensor:
        detached = [argument.detach() for argument in points]
        values = [self.at(*point).reshape(-1) for point in zip(*detached, strict=True)]
        sizes = {len(value) for value in values}
        if len(sizes) > 1:
            raise InputError(f"{self.name} must always return the same number of values; got {sorted(sizes)}.")
        return torch.stack(values)

    # Derivatives

    @property
    def by_autograd(self) -> bool:
        """Whether autograd gives its derivatives, and not finite differences."""
        return self._autograd

    def jacobian(self, *points: Tensor, wrt: tuple[int, ...]) -> tuple[Tensor, list[Tensor]]:
        """Return the values (n, n_out), and the Jacobians (n, n_out, n_in) by the arguments at the places `wrt`."""
        if self._autograd:
            result = self._backpropagate(points, wrt)
            if self._autograd:  # that call may just have shown that autograd will not do
                return result
        value = self(*points)
        return value, [self._jacobian_by_differences(points, i, value.detach()) for i in wrt]

    def verify(self, *points: Tensor, wrt: tuple[int, ...]) -> tuple[Tensor, list[Tensor]]:
        """Return `jacobian`, checked. If autograd is wrong, finite differences replace it from now on."""
        value, jacobians = self.jacobian(*points, wrt=wrt)
        if self._autograd:
            if not is_cut(self, points, value, dict(zip(wrt, jacobians, strict=True))):
                return value, jacobians
            self.use_differences()
            value, jacobians = self.jacobian(*points, wrt=wrt)
        for i, jacobian in zip(wrt, jacobians, strict=True):
            if is_too_coarse(partial(self._shifted_values, points, i), points[i], value, jacobian):
                raise InputError(
                    f"{self.name} cuts its derivative, and its values are too coarse for finite differences, as "
                    f"when torch.tensor([...]) rounds them to float32. {self._how_to_write}"
                )
        return value, jacobians

    def differences(self, quotient: Quotient, argument: Tensor) -> Tensor:
        """Return the entries of the Jacobian by one argument (n, n_in), in the layout that `quotient` gives them."""
        step = STEP * step_scale(argument)
        return central(quotient(step), quotient(-step))

    def use_differences(self) -> None:
        """Give up autograd, and warn the user."""
        self._autograd = False
        warnings.warn(
            f"{self.name} cuts its derivative, so slower finite differences replace it. {self._how_to_write}",
            stacklevel=3,  # past the method that found the cut, to its caller
        )

    def distrust_autograd(self) -> None:
        """Give up autograd silently, since the user was warned of another wrapper of the same function."""
        self._autograd = False

    def dot_with_weights(self) -> Function:
        """Return the scalar function (*point, weights) -> weights · value.

        Its gradient is a combination of the Jacobian's rows, and costs only one of them.
        """
        product = copy.copy(self)
        vars(product).update(_function=lambda *point: self._dot(self._function(*point[:-1]), point[-1]))
        return product

    def _dot(self, value: Any, weights: Any) -> Any:
        return (as_tensor(value).reshape(-1) * weights).sum()

    @property
    def _how_to_write(self) -> str:
        return _HOW_TO_WRITE + self.advice

    def _backpropagate(self, points: Points, wrt: tuple[int, ...]) -> tuple[Tensor, list[Tensor]]:
        """Return what `jacobian` does. The result is void if this call gives up autograd."""
        if self._prefers_copies(len(points[0])):
            with suppress(RuntimeError):  # the passes below meet the same fault, and deal with it
                return jacobians_by_copies(self, points, wrt, self._n_out)
        with torch.enable_grad():
            arguments = [argument.detach().clone().requires_grad_(i in wrt) for i, argument in enumerate(points)]
            value = self(*arguments)
            self._n_out = value.shape[1]
            try:
                return value.detach(), jacobians_by_rows(value, [arguments[i] for i in wrt])
            except RuntimeError:  # it has written over a value that its derivative needs
                self.use_differences()
                return value.detach(), []

    def _prefers_copies(self, n_points: int) -> bool:
        return copies_are_faster(n_points, self._n_out)

    def _jacobian_by_differences(self, points: Points, i: int, value: Tensor) -> Tensor:
        def quotient(step: Tensor) -> Tensor:
            return (self._shifted_values(points, i, step) - value[..., None]) / step[:, None]

        return self.differences(quotient, points[i])

    def _shifted_values(self, points: Points, i: int, step: Tensor) -> Tensor:
        """Return the values (n, n_out, n_in) with each entry of argument i moved in turn by its step (n, n_in)."""
        n, n_in = step.shape
        arguments = [argument.repeat_interleave(n_in, 0) for argument in points]
        arguments[i] = arguments[i] + torch.diag_embed(step).reshape(arguments[i].shape)
        return self(*arguments).detach().reshape(n, n_in, -1).mT


class BatchFunction(Function):
    """A function of one argument that takes many points itself, as a model's `predict` does."""

    def __call__(self, *points: Tensor) -> Tensor:
        return self._function(*points)

    def use_differences(self) -> None:
        self._autograd = False  # on a whole batch they cost little, so there is nothing to warn of

    def _prefers_copies(self, n_points: int) -> bool:
        return False  # a model's cost is that of its arithmetic

    def _backpropagate(self, points: Points, wrt: tuple[int, ...]) -> tuple[Tensor, list[Tensor]]:
        try:
            return super()._backpropagate(points, wrt)
        except (RuntimeError, InputError):  # NumPy refuses a tensor that tracks gradients
            self.use_differences()
            return self.jacobian(*points, wrt=wrt)


def _clones(point: Points) -> list[Tensor]:
    return [argument.clone() for argument in point]
