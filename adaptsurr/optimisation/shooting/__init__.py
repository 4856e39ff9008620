"""Optimising parameters alone, by SLSQP on whole simulations.

`simulation` says what that asks of a model, and `parameter_program`, `descent` and `shooting_method` need nothing more.
The ODE's part is in `ode_simulator` and `single_shooting`. A user's program has `rerun_simulator`, `differences` and
`rerun_shooting`.
"""
