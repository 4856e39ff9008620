"""The evaluations of one g as tensors: the training set, and the failures."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

from torch import Tensor


@dataclass(frozen=True, eq=False)
class Samples:
    """The successful evaluations of one g, which are its surrogate's training set.

    It unpacks as `(z, y)`, so it can be passed as `data=` to another run.

    Attributes:
        z: The inputs (n, n_z).
        y: The outputs (n, n_g).

    Example:
        >>> from adaptsurr.problems import zermelo
        >>> first = asr.refine(zermelo.problem(), zermelo.truth, rtol=1e-2)
        >>> second = asr.refine(zermelo.problem(), zermelo.truth, rtol=1e-3, data=first.samples)
    """

    z: Tensor
    y: Tensor

    def subset(self, rows: Tensor | slice) -> Samples:
        """Return the samples that a mask, indices or a slice select."""
        return Samples(self.z[rows], self.y[rows])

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
