"""Methods that take the steps of a solve.

To add one, subclass `stepper.Stepper` in a file of its own, and return it from `choice.stepper_for`.
"""
