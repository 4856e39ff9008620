"""Optimal control problems that are stated without adaptsurr, so that other solvers can check its optima.

`control_problem` states and simulates one, and `casadi_reference` solves it. `awkward_optima` generates them from the
`plants`, and `units` turns them into what a user would write.
"""
