"""Values that users hand in: their shapes, and which request each one settles."""

from __future__ import annotations

import os
from itertools import count, takewhile
from typing import Any

import torch
from torch import Tensor

from adaptsurr.basics.labels import columns_in_order, in_order, is_frame, is_series, labelled
from adaptsurr.basics.tensors import F64, as_float64, domain_width
from adaptsurr.descriptions.terms import TermSpec
from adaptsurr.errors import InputError
from adaptsurr.observations.observation import Observation, observation_of
from adaptsurr.observations.sample_table import read_samples
from adaptsurr.observations.store import MAX_SAMPLES, Evaluation


def read_data(data: Any, term: TermSpec) -> list[Observation]:
    """`data` is (z, y), a table that has the columns of both, or the path of one."""
    if isinstance(data, str | os.PathLike):
        return read_samples(data, term)
    if labelled(data) is not None and not isinstance(data, tuple):
        return _read_pair(*_sides(data, term), term)
    try:
        z, y = data
    except (TypeError, ValueError) as error:
        raise InputError(
            f"data must be (z, y), a DataFrame or the path of a table; got {type(data).__name__}."
        ) from error
    return _read_pair(z, y, term)


def _read_pair(z: Any, y: Any, term: TermSpec) -> list[Observation]:
    """z is (k, n_z) and y (k, n_g). An axis of length one may be left out of either."""
    n_z = len(term.input_labels)
    if all(is_frame(part) or is_series(part) for part in (z, y)):
        y = _aligned(y, z)
    points = _rows(z, term.input_names, "z", "input_names", finite=True, one_row=n_z > 1)
    if points.dim() < 2 and (n_z == 1 or points.numel() == n_z):
        points = points.reshape(-1, n_z)
    if points.dim() != 2 or points.shape[1] != n_z:
        raise InputError(f"z must have shape (k, {n_z}); got {tuple(points.shape)}.")
    if len(points) > MAX_SAMPLES:
        raise InputError(f"At most {MAX_SAMPLES} samples are taken; got {len(points)}.")
    values = _rows(y, term.output_names, "y", "output_names", finite=False, one_row=len(points) == 1)
    if len(points) == 1 and values.squeeze().dim() <= 1:
        values = values.reshape(1, -1)
    if values.dim() == 0 or len(values) != len(points) or (len(values) and values[0].squeeze().dim() > 1):
        raise InputError(f"y must have a row for each of the {len(points)} points; got shape {tuple(values.shape)}.")
    return [observation_of(point, value) for point, value in zip(points.tolist(), values, strict=True)]


def _sides(table: Any, term: TermSpec) -> tuple[dict[str, Any], dict[str, Any]]:
    inputs, found = term.input_labels, {label for label, _ in labelled(table) or ()}
    outputs = term.output_names or ["g0", *takewhile(found.__contains__, (f"g{i}" for i in count(1)))]
    names = [*inputs, *outputs]
    columns = columns_in_order(
        dict(labelled(table) or ()), names, "The table", "what it needs, by the problem's names,"
    )
    return dict(zip(inputs, columns, strict=False)), dict(zip(outputs, columns[len(inputs) :], strict=True))


def _aligned(y: Any, z: Any) -> Any:
    """Rows that have the same labels in another order are put in the order of z."""
    if hasattr(y, "loc") and hasattr(z, "loc") and y.index.is_unique and set(y.index) == set(z.index):
        return y.loc[z.index]
    return y


def _rows(value: Any, names: Any, what: str, option: str, *, finite: bool, one_row: bool) -> Tensor:
    """A Series is `one_row`, labelled by names, or else a column, labelled by its rows."""
    if isinstance(value, list | tuple) and labelled(value) is None:
        return as_float64([in_order(row, names, what, option) for row in value], what, finite=finite)
    if labelled(value) is None or (is_series(value) and not one_row):
        return as_float64(value, what, finite=finite)
    if names is None:  # the names that unnamed inputs and outputs have in files
        labels = {label for label, _ in labelled(value) or ()}
        unnamed = [f"{'z' if what == 'z' else 'g'}{i}" for i in range(len(labels))]
        names = unnamed if labels == set(unnamed) else None
    columns = as_float64(columns_in_order(value, names, what, option), what, finite=finite)
    return columns.reshape(len(columns), -1).T


def match(told: list[Observation], stored: list[Evaluation], term: TermSpec) -> list[tuple[int | None, Observation]]:
    """Pair each answer with the stored request that it settles, if any, and drop those that are stored already.

    The answer's own z is kept, since that is where the simulator ran.
    """
    samples = [e.y for e in stored if e.y is not None]
    _check_lengths(told, len(samples[0] if samples else term.output_names or ()))
    known = {(tuple(e.z), e.y and tuple(e.y)) for e in stored if not e.pending}
    unsettled = [e for e in stored if e.y is None]
    rows: list[tuple[int | None, Observation]] = []
    for observation in told:
        if (tuple(observation.z), observation.y) in known:
            continue
        known.add((tuple(observation.z), observation.y))
        rows.append((None, observation))

    # The closest pairs go first, so that an extra point cannot take the place of the true answer.
    if rows and unsettled:
        asked = torch.tensor([e.z for e in unsettled], dtype=F64)
        mismatch = torch.stack([_mismatch(each.z, asked, term.domain) for _, each in rows])
        was_failure = torch.tensor([not e.pending for e in unsettled])
        mismatch[was_failure & (mismatch > 0)] = torch.inf  # only the very same point takes a failure back
        while mismatch.min() <= 1:
            i, j = divmod(int(mismatch.argmin()), len(unsettled))
            rows[i] = (unsettled[j].id, rows[i][1])
            mismatch[i], mismatch[:, j] = torch.inf, torch.inf
    if len(samples) + sum(observation.y is not None and row is None for row, observation in rows) > MAX_SAMPLES:
        raise InputError(f"At most {MAX_SAMPLES} samples are taken, and {len(samples)} are stored already.")
    return rows


def _mismatch(z: list[float], asked: Tensor, domain: Tensor) -> Tensor:
    """The distance to each request, where 1 is the most that rounding in a spreadsheet explains."""
    told, width = torch.tensor(z, dtype=F64), domain_width(domain)
    last_digit = torch.tensor([_last_digit(value) for value in z], dtype=F64)
    allowed = torch.minimum(0.51 * last_digit, 0.05 * width) + 1e-6 * told.abs().clamp(1e-9 * width, width)
    return ((told - asked).abs() / allowed).amax(1)


def _last_digit(value: float) -> float:
    """The place of the last digit that is not zero."""
    digits, exponent = f"{value:.14e}".split("e")
    return 10.0 ** (int(exponent) - len(digits.split(".")[1].rstrip("0")))


def _check_lengths(told: list[Observation], expected: int) -> None:
    for observation in told:
        if observation.y is not None:
            expected = expected or len(observation.y)
            if len(observation.y) != expected:
                raise InputError(
                    f"g must always have the same length: expected shape ({expected},), but got "
                    f"({len(observation.y)},) at z = {observation.z}, with the values {list(observation.y)!r:.500}."
                )
