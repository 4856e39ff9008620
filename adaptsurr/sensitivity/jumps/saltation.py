"""The saltation matrix, which carries a perturbation across a jump whose time depends on the state.

Let the jump happen where e(t, x) = 0, with the reset x⁺ = R(t, x⁻), and let the rates change from f⁻ to f⁺. A
perturbation δx⁻ delays the jump by δτ, and the run spends that time at the old rate in place of the new one:

    δτ  = T δx⁻,              T = −e_x / (e_t + e_x f⁻),
    δx⁺ = R_x δx⁻ + K δτ,     K = R_t + R_x f⁻ − f⁺.

So the saltation matrix is S = R_x + K T. The integrals of the running costs follow the same rule, but are never reset.
See Kong, Payne, Zhu and Johnson, "Saltation matrices: the essential tool for linearizing hybrid dynamical systems".
"""

from __future__ import annotations

from dataclasses import dataclass

import torch
from scipy.sparse import csr_array
from torch import Tensor


@dataclass(frozen=True, kw_only=True)
class Saltation:
    """S = R_x + K T for m delays. It is kept in factors, since S itself would be dense in a large system.

    Attributes:
        timing: T, the derivative of each delay by the state (m, n_x).
        delay_effects: K, what a unit of each delay adds to the perturbation (n, m).
        reset_jacobian: R_x (n_x, n_x), or None if the state is continuous.
    """

    timing: Tensor
    delay_effects: Tensor
    reset_jacobian: csr_array | None = None

    def forward(self, before: Tensor) -> Tensor:
        """Return S y: the tangents (n, r) after the jump, from those before it."""
        dx = before[: self._n_x]
        after = before.clone()
        if self.reset_jacobian is not None:
            after[: self._n_x] = torch.from_numpy(self.reset_jacobian @ dx.numpy())
        return after.add_(self.effect_of_delay(dx))

    def backward(self, after: Tensor) -> Tensor:
        """Return Sᵀλ: the adjoints (n, r) before the jump, from those after it."""
        before = after.clone()
        if self.reset_jacobian is not None:
            before[: self._n_x] = torch.from_numpy(self.reset_jacobian.T @ after[: self._n_x].numpy())
        before[: self._n_x] += self.timing.T @ (self.delay_effects.T @ after)
        return before

    def effect_of_delay(self, dx: Tensor) -> Tensor:
        """Return K T δx (n, r): what the perturbations δx (n_x, r) add by moving the jump."""
        return self.delay_effects @ (self.timing @ dx)

    @property
    def _n_x(self) -> int:
        return self.timing.shape[1]
