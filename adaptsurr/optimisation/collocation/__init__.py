"""Optimising controls, by direct collocation.

`direct_collocation` is the method. `transcription` writes the problem as a sparse program, which `interior_point`
solves, and `grid_control` chooses the grid. Shapes use K for the grid's intervals, P for the collocation points, n_u
for the variables, and Z and G for all the terms' inputs and outputs end to end.
"""
