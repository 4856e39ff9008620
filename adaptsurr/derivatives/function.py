"""A user's function, evaluated and differentiated on many points at once.

Autograd is never trusted unseen: `verify` compares it with finite differences, because `.item()`, NumPy
and `torch.tensor([...])` cut a derivative without any error, and the bound would be silently wrong.
"""

from __future__ import annotations

import copy
import warnings
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor

from adaptsurr.basics.tensors import F64
from adaptsurr.derivatives.differences import STEP, Quotient, central, contradicts, step_scale
from adaptsurr.errors import AdaptsurrError, InputError

_HOW_TO_WRITE = (
    "Use torch operations on the arguments: torch.stack([...]) for torch.tensor([...]), torch.sin for math.sin "
    "or np.sin, torch.where for `if`, and no float(), .item() or .detach()."
)
_TRIAL_STEPS = (1e-3, -1e-3, 1e-4, -1e-4)
_FEW_ROWS = 12  # of a Jacobian. For no more than these, vmap costs more than it saves
_MOST_COPIES = 6000  # points. Up to about here, a pass costs Python's time and not the arithmetic's
_MOST_CHECKED = 64  # entries of an argument, one by one. More are checked along random directions
_RANDOM_DIRECTIONS = 4


class Function:
    """Wraps a function of one point that returns a vector.

    In `__call__`, `jacobian` and `verify`, every argument has the points along its first axis.
    """

    is_numpy = False  # whether it is written for NumPy, so that only finite differences can differentiate it
    _vmap = True
    _autograd = True
    _batch_checked = False
    _n_out = 0  # once it has been differentiated
    _tracking = False  # whether it differentiates by its arguments as they come
    pattern: Any = None  # where its Jacobian is not zero, once a large system has asked
    advice = ""  # for when it seems not to be written in torch
    try_columns = False  # whether one that is written for NumPy may be offered many points at once
    refusal = ""  # what it last raised, if it may refuse a point

    def __init__(self, name: str, function: Callable[..., Any]) -> None:
        if not callable(function):
            raise InputError(f"{name} must be a function; got {function!r:.100}.")
        self.name = name
        self._function = function

    def at(self, *point: Tensor) -> Tensor:
        """The value at one point, in the shape that the user gave it."""
        try:
            return self._isolated(*point)
        except AdaptsurrError:
            raise
        except Exception as error:
            if "does not require grad" in str(error) and not self._tracking:
                self._tracking = True
                return self.at(*point)
            hint = " Its arguments are float64, so give its own tensors dtype=torch.float64."
            hint = hint if "Double" in str(error).title() else "" if self._batch_checked else self.advice
            raise InputError(f"{self.name} raised {type(error).__name__}: {error}.{hint}") from error

    def tried(self, *point: Tensor) -> Tensor:
        """`at`, for a solver, which may well try a point that it then rejects."""
        return self.at(*point)

    def batches(self, *points: Tensor) -> bool:
        try:
            self._batched(*points)
        except Exception:
            return False
        return True

    def is_a_test(self, *point: Tensor) -> bool:
        """Whether it returns True or False."""
        return torch.as_tensor(self._function(*[p.clone() for p in point])).dtype == torch.bool

    def __call__(self, *points: Tensor) -> Tensor:
        """Values at n points: (n, n_out)."""
        if self._vmap:
            try:
                return self._batched(*points)
            except Exception:  # the loop below raises again if the fault is not vmap's
                pass
        values = [self.at(*(p.detach() for p in point)).reshape(-1) for point in zip(*points, strict=True)]
        if len(sizes := {len(value) for value in values}) > 1:
            raise InputError(f"{self.name} must always return the same number of values; got {sorted(sizes)}.")
        if self._vmap:
            self._vmap = self._autograd = False
            warnings.warn(
                f"{self.name} cannot be batched with torch.vmap, so it runs in a slow loop. {self._how_to_write}",
                stacklevel=2,
            )
        return torch.stack(values)

    def _isolated(self, *point: Tensor) -> Tensor:
        """Copies go in and a copy comes out, since it may write into its arguments or reuse its result."""
        if torch.is_grad_enabled() and not self._tracking:
            return as_tensor(self._function(*[p.clone() for p in point])).clone()
        with torch.inference_mode(False), torch.enable_grad():  # it may take derivatives of its own
            arguments = [p.detach().clone().requires_grad_(self._tracking) for p in point]
            return as_tensor(self._function(*arguments)).detach().clone()

    def _flat(self, *point: Tensor) -> Tensor:
        return as_tensor(self._function(*[p.clone() for p in point])).reshape(-1)

    def _batched(self, *points: Tensor) -> Tensor:
        values = torch.vmap(self._flat)(*points)
        if not self._batch_checked:
            alone = self.at(*(p[-1].detach() for p in points)).reshape(-1)
            scale = values.detach().nan_to_num(0, 0, 0).abs().max().item()
            if not torch.allclose(values[-1].detach(), alone, rtol=1e-4, atol=1e-6 * scale, equal_nan=True):
                raise RuntimeError("vmap changes the result")
            self._batch_checked = True
        return values

    def over_time(self, t: Tensor, *held: Tensor) -> Tensor:
        """Values at n times, with one value of each other argument: (n, n_out).

        Only t is batched, so whatever does not depend on it is computed once.
        """
        if self._vmap and self._batch_checked:
            with suppress(Exception):  # as when it writes a function of t into its state
                return torch.vmap(lambda time: self._flat(time, *held))(t).detach()
        return self(t, *(vector.expand(len(t), -1) for vector in held)).detach()

    def on_last_axis(self, z: Tensor) -> Tensor:
        """For a function of one vector: (..., n_in) -> (..., n_out)."""
        if z.dim() == 1:
            return self.at(z).reshape(-1)
        return self(z.reshape(-1, z.shape[-1])).reshape(*z.shape[:-1], -1)

    def jacobian(self, *points: Tensor, wrt: tuple[int, ...]) -> tuple[Tensor, list[Tensor]]:
        """Values (n, n_out), and for each argument in `wrt` the Jacobians (n, n_out, n_in)."""
        if self._autograd:
            result = self._backpropagate(points, wrt)
            if self._autograd:  # evaluating may just have shown that the function needs the loop
                return result
        value = self(*points)
        return value, [self._differences(points, i, value.detach()) for i in wrt]

    def verify(self, *points: Tensor, wrt: tuple[int, ...]) -> tuple[Tensor, list[Tensor]]:
        """`jacobian`, checked. If autograd is wrong, finite differences replace it from now on."""
        value, jacobians = self.jacobian(*points, wrt=wrt)
        if self._autograd:
            if not self._is_cut(points, value, dict(zip(wrt, jacobians, strict=True))):
                return value, jacobians
            self.use_differences()
            value, jacobians = self.jacobian(*points, wrt=wrt)
        for i, fine in zip(wrt, jacobians, strict=True):
            coarse = self._central(points, i, 100 * STEP)
            allowed = 1e-3 * coarse.nan_to_num(0, 0, 0).abs().amax(0) + _rounding(value, STEP * step_scale(points[i]))
            # A kink spoils the few points beside it; rounding to float32 spoils nearly all.
            spoilt = ((fine - coarse).abs() > allowed).double().mean(0)
            if (spoilt > 0.5).any() and not self._settles(points, i, fine, allowed):
                raise InputError(
                    f"{self.name} cuts its derivative, and its values are too coarse for finite differences, as "
                    f"when torch.tensor([...]) rounds them to float32. {self._how_to_write}"
                )
        return value, jacobians

    @property
    def by_autograd(self) -> bool:
        return self._autograd

    def weighed(self) -> Function:
        """The scalar product with one more argument. Its gradient is a combination of rows, without the others."""
        product = copy.copy(self)
        vars(product).update(_function=lambda *point: self._dot(self._function(*point[:-1]), point[-1]))
        return product

    def _dot(self, value: Any, weights: Any) -> Any:
        return (as_tensor(value).reshape(-1) * weights).sum()

    def differences(self, quotient: Quotient, argument: Tensor) -> Tensor:
        """The entries of the Jacobian by one argument (n, n_in), in the layout that `quotient` gives them."""
        step = STEP * step_scale(argument)
        return central(quotient(step), quotient(-step))

    def is_cut_along(self, points: tuple[Tensor, ...], i: int, direction: Tensor, claimed: Tensor) -> bool:
        """Whether differences belie the `claimed` derivative (n, n_out) along a direction (n, n_in) of argument i."""
        value = self(*points).detach()
        moved = [self(*points[:i], points[i] + h * direction, *points[i + 1 :]).detach() for h in _TRIAL_STEPS]
        slopes = torch.stack([(other - value) / h for other, h in zip(moved, _TRIAL_STEPS, strict=True)])
        return contradicts(slopes, claimed, 1e-8 * value.nan_to_num(0, 0, 0).abs().amax(0))

    def _settles(self, points: tuple[Tensor, ...], i: int, fine: Tensor, allowed: Tensor) -> bool:
        """Whether a nearby step confirms `fine`, so that curvature, not rounding, spoilt the long step."""
        near = self._central(points, i, 2.7 * STEP)
        confirmed = ((fine - near).abs() <= allowed) & ((fine != 0) | (self._central(points, i, 100 * STEP) == 0))
        return bool((confirmed.double().mean(0) >= 0.5).all())

    def distrust_autograd(self) -> None:
        """For a function whose twin was found to cut its derivative, and was warned of."""
        self._autograd = False

    def use_differences(self) -> None:
        self._autograd = False
        warnings.warn(
            f"{self.name} cuts its derivative, so slower finite differences replace it. {self._how_to_write}",
            stacklevel=3,
        )

    @property
    def _how_to_write(self) -> str:
        return _HOW_TO_WRITE + self.advice

    def _backpropagate(self, points: tuple[Tensor, ...], wrt: tuple[int, ...]) -> tuple[Tensor, list[Tensor]]:
        if self._rows_at_once(len(points[0])):
            with suppress(RuntimeError):  # the passes below meet the same fault, and deal with it
                return self._backpropagate_copies(points, wrt)
        # Points are independent, so one backward pass gives one row of every point's Jacobian.
        with torch.enable_grad():
            args = [p.detach().clone().requires_grad_(i in wrt) for i, p in enumerate(points)]
            leaves = [args[i] for i in wrt]
            value = self(*args)
            self._n_out = value.shape[1]
            columns = [leaf.new_zeros(value.shape[1], *leaf.shape) for leaf in leaves]
            try:
                columns = _rows(value.sum(0), leaves) if value.requires_grad else columns
            except RuntimeError:  # it has written over a value that its derivative needs
                self.use_differences()
        return value.detach(), [column.detach().transpose(0, 1).reshape(*value.shape, -1) for column in columns]

    def _rows_at_once(self, count: int) -> bool:
        return 1 < self._n_out <= _FEW_ROWS and count * self._n_out <= _MOST_COPIES

    def _backpropagate_copies(self, points: tuple[Tensor, ...], wrt: tuple[int, ...]) -> tuple[Tensor, list[Tensor]]:
        """With a copy of the points for each output, one backward pass gives all the rows."""
        count, n_out = len(points[0]), self._n_out
        with torch.enable_grad():
            args = [p.detach().repeat_interleave(n_out, 0).requires_grad_(i in wrt) for i, p in enumerate(points)]
            value = self(*args).reshape(count, n_out, n_out)
            own = value.diagonal(dim1=1, dim2=2)
            rows = torch.autograd.grad(own.sum(), [args[i] for i in wrt], materialize_grads=True)
        return value[:, 0].detach(), [row.reshape(count, n_out, -1) for row in rows]

    def _shifted(self, points: tuple[Tensor, ...], i: int, step: Tensor) -> Tensor:
        """Values with each entry of argument i moved in turn by its `step` (n, n_in): (n, n_out, n_in)."""
        n, n_in = step.shape
        args = [p.repeat_interleave(n_in, 0) for p in points]
        args[i] = args[i] + torch.diag_embed(step).reshape(args[i].shape)
        return self(*args).detach().reshape(n, n_in, -1).mT

    def _differences(self, points: tuple[Tensor, ...], i: int, value: Tensor) -> Tensor:
        return self.differences(lambda h: (self._shifted(points, i, h) - value[..., None]) / h[:, None], points[i])

    def _central(self, points: tuple[Tensor, ...], i: int, relative: float) -> Tensor:
        step = relative * step_scale(points[i])
        return (self._shifted(points, i, step) - self._shifted(points, i, -step)) / (2 * step[:, None])

    def _is_cut(self, points: tuple[Tensor, ...], value: Tensor, jacobians: dict[int, Tensor]) -> bool:
        """Whether differences belie any of the Jacobians, which are keyed by their arguments' places."""
        sizes = {i: step_scale(points[i]) for i in jacobians}
        short = {i: size for i, size in sizes.items() if size.shape[1] <= _MOST_CHECKED}
        for i in (i for i in sizes if i not in short):
            generator = torch.Generator().manual_seed(0)
            for _ in range(_RANDOM_DIRECTIONS):
                direction = sizes[i] * torch.randn(sizes[i].shape[1], dtype=F64, generator=generator)
                if self.is_cut_along(points, i, direction, (jacobians[i] @ direction[..., None])[..., 0]):
                    return True
        if not short:
            return False
        size = torch.cat(list(short.values()), 1)
        claimed = torch.cat([jacobians[i] for i in short], 2)
        slopes = self._trial_slopes(points, value, short)
        return contradicts(slopes, claimed, _rounding(value, min(map(abs, _TRIAL_STEPS)) * size))

    def _trial_slopes(self, points: tuple[Tensor, ...], value: Tensor, sizes: dict[int, Tensor]) -> Tensor:
        """One-sided quotients by each entry of the arguments in `sizes`, from one call: (steps, n, n_out, entries)."""
        steps = torch.tensor(_TRIAL_STEPS, dtype=F64)[:, None, None] * torch.cat(list(sizes.values()), 1)
        moves = torch.diag_embed(steps).split([size.shape[1] for size in sizes.values()], -1)
        arguments = [point[None, :, None].expand(*steps.shape, *point.shape[1:]) for point in points]
        for i, move in zip(sizes, moves, strict=True):
            arguments[i] = arguments[i] + move.reshape(arguments[i].shape)
        moved = self(*(argument.flatten(0, 2) for argument in arguments)).detach().unflatten(0, steps.shape)
        return (moved.mT - value[..., None]) / steps[:, :, None]


class BatchFunction(Function):
    """A function of one argument that takes many points itself, as a model's `predict` does."""

    def __call__(self, *points: Tensor) -> Tensor:
        return self._function(*points)

    def _rows_at_once(self, count: int) -> bool:
        return False  # a model's cost is that of its arithmetic

    def _backpropagate(self, points: tuple[Tensor, ...], wrt: tuple[int, ...]) -> tuple[Tensor, list[Tensor]]:
        try:
            return super()._backpropagate(points, wrt)
        except (RuntimeError, InputError):  # NumPy refuses a tensor that tracks gradients
            self.use_differences()
            return self.jacobian(*points, wrt=wrt)

    def use_differences(self) -> None:
        self._autograd = False  # on a whole batch they cost little, so there is nothing to warn of


def _rows(totals: Tensor, leaves: list[Tensor]) -> list[Tensor]:
    """The gradient of each total, for each leaf: (n_out, *leaf.shape)."""

    def gradient(unit: Tensor) -> tuple[Tensor, ...]:
        return torch.autograd.grad(totals, leaves, unit, retain_graph=True, materialize_grads=True)

    if len(totals) > _FEW_ROWS:
        with suppress(RuntimeError):  # an operation that has no batched derivative
            return list(torch.vmap(gradient, chunk_size=64)(torch.eye(len(totals), dtype=F64)))
    # A scalar needs no `grad_outputs`, whose first use makes torch import SymPy.
    rows = [torch.autograd.grad(total, leaves, retain_graph=True, materialize_grads=True) for total in totals]
    return [torch.stack(column) for column in zip(*rows, strict=True)]


def as_tensor(value: Any) -> Tensor:
    if isinstance(value, Tensor):
        return value if value.dtype == F64 else value.to(F64)
    if isinstance(value, list | tuple):
        return torch.stack([as_tensor(item).squeeze() for item in value])
    if value is None:
        raise TypeError("it returned None")
    return torch.as_tensor(value, dtype=F64)


def _rounding(value: Tensor, step: Tensor) -> Tensor:
    return 1e-12 * value.nan_to_num(0, 0, 0).abs().amax(0)[:, None] / step[:, None]
