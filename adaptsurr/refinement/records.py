"""What a run knows of one g: its samples, failures, jumps and tests."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

from torch import Tensor


@dataclass(frozen=True, eq=False)
class Samples:
    """Successful evaluations: z (n, n_z) and y (n, n_g)."""

    z: Tensor
    y: Tensor

    def __len__(self) -> int:
        return len(self.z)

    def __iter__(self) -> Any:
        """Unpacks as (z, y), so that it can be passed as `data=`."""
        return iter((self.z, self.y))

    def __repr__(self) -> str:
        return f"Samples(n={len(self.z)}, n_z={self.z.shape[1]}, n_g={self.y.shape[1]})"


class Failure(NamedTuple):
    z: Tensor
    reason: str


class Jump(NamedTuple):
    """g jumps, or changes too steeply to tell, between two samples (n_z,). `size` (n_g,) is zero for smooth outputs."""

    before: Tensor
    after: Tensor
    size: Tensor


class Check(NamedTuple):
    """A query as a test of the model that asked for it, for each output: (n_g,) each."""

    error: Tensor
    epsilon: Tensor
