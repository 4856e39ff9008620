"""The envelope ∫₀ᵗ |Φ(t, s) B(s)| ε(s) ds: the worst case of each state at each time, one at a time."""

import numpy as np
import torch
from torch import Tensor

from adaptsurr.basics.tensors import F64, evenly_spaced
from adaptsurr.bounds.qoi_bound import DUAL, qoi_density
from adaptsurr.sensitivity.solution import Solution


def envelope(solution: Solution, p: float) -> Tensor:
    """Shape (n_s, N + 1, n_x). Time grows with N², since every s counts at every later t; memory grows with N."""
    n_s, n_x, n_g = solution.system.n_s, solution.system.n_x, solution.system.n_g
    epsilon = solution.epsilon.flatten(2)
    responses = torch.zeros(n_s, n_x, 0, dtype=F64)  # Φ(t, s) B(s) ε(s) ds, for each earlier s and output
    result = torch.zeros(n_s, len(solution.mesh.t), n_x, dtype=F64)
    for k, (phi, gamma) in enumerate(solution.matrices.transitions()):
        responses = torch.cat([phi[:, :n_x, :n_x] @ responses, gamma[:, :n_x] * epsilon[:, k, None]], -1)
        if DUAL[p] == 1:  # the same as below, without a slow reduction over the short last axis
            result[:, k + 1] = responses.abs().sum(-1)
        else:
            result[:, k + 1] = torch.linalg.vector_norm(responses.unflatten(-1, (-1, n_g)), DUAL[p], dim=-1).sum(-1)
    return result


def envelope_by_sweeps(solution: Solution, p: float, state: int) -> Tensor:
    """For one state of a large system (n_s, N + 1): an adjoint for each of 32 times, and straight lines between."""
    t = solution.mesh.t
    even = torch.searchsorted(t, torch.linspace(t[0], t[-1], 25, dtype=F64)).clamp(max=len(t) - 1)
    nodes, values = torch.cat([even, evenly_spaced(len(t), 9)]).unique(), []
    for some in nodes.split(8):
        load = torch.zeros(solution.system.n_s, len(t), solution.linearisation.n, len(some), dtype=F64)
        load[:, some, state, torch.arange(len(some))] = 1
        weights_dt = solution.linearisation.adjoint(load).weights_dt
        values.append(qoi_density(weights_dt.mT, solution.epsilon[..., None, :], p).sum((1, 2)))
    return torch.tensor(np.array([np.interp(t, t[nodes], row) for row in torch.cat(values, 1)]))
