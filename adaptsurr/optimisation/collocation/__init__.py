"""Optimising controls, by direct collocation.

`direct_collocation` is the method. `transcription` writes the problem as a sparse program, which `interior_point`
solves, and `grid_control` chooses the grid. Shapes use K for the grid's intervals, P for the collocation points, n_u
for the variables, and Z and G for all the terms' inputs and outputs end to end.
"""

from typing import Any  # FORMER


def Collocation(aim: Any) -> Any:  # FORMER
    from adaptsurr.optimisation.collocation.direct_collocation import DirectCollocation

    method: Any = DirectCollocation(*aim)
    method.use = method.use_surrogates
    return method
