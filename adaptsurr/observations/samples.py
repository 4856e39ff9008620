"""The evaluations of one g as tensors: the training set, and the failures."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from adaptsurr.basics.tensors import F64


@dataclass(frozen=True, eq=False)
class Samples:
    """The successful evaluations of one g, which are its surrogate's training set.

    It unpacks as `(z, y)`, so it can be passed as `data=` to another run.

    Attributes:
        z: The inputs (n, n_z).
        y: The outputs (n, n_g).
        error: Their standard errors (n, n_g), with NaN where none was stated. None if none ever was.

    Example:
        >>> from adaptsurr.problems import zermelo
        >>> first = asr.refine(zermelo.problem(), zermelo.truth, rtol=1e-2)
        >>> second = asr.refine(zermelo.problem(), zermelo.truth, rtol=1e-3, data=first.samples)
    """

    z: Tensor
    y: Tensor
    error: Tensor | None = None

    @classmethod
    def of(cls, records: Sequence[Any], n_z: int) -> Samples:
        """Collect observations or stored rows, none of which is pending or has failed."""
        z = torch.tensor([record.z for record in records], dtype=F64).reshape(-1, n_z)
        if not records:
            return cls(z, z.new_zeros(0, 0))
        y = torch.tensor([record.y for record in records], dtype=F64)
        if all(record.error is None for record in records):
            return cls(z, y)
        unstated = [torch.nan] * y.shape[1]
        return cls(z, y, torch.tensor([record.error or unstated for record in records], dtype=F64))

    def subset(self, rows: Tensor | slice) -> Samples:
        """Return the samples that a mask, indices or a slice select."""
        return Samples(self.z[rows], self.y[rows], None if self.error is None else self.error[rows])

    def __len__(self) -> int:
        return len(self.z)

    def __iter__(self) -> Any:
        return iter((self.z, self.y))

    def __repr__(self) -> str:
        return f"Samples(n={len(self.z)}, n_z={self.z.shape[1]}, n_g={self.y.shape[1]})"


class Failure(NamedTuple):
    """A query that gave no value, at the point `z` (n_z,)."""

    z: Tensor
    reason: str
