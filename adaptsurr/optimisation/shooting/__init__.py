"""Optimising parameters alone, by SLSQP on whole simulations.

`simulation` says what that asks of a model, and `parameter_program` and `descent` need nothing more. The ODE's part is
in `ode_simulator` and `single_shooting`.
"""
