"""What a user writes to state a problem, and its translation into the one form that every other layer takes.

The public classes are `Problem`, `Term`, `QoI`, `At`, `Peak`, `Event`, `Control` and `Variable`. They allow many
shorthands. `problem.standard_form` checks them and returns a `form.StandardForm`, which has none. `calling` wraps the
user's functions on the way, and `fmu` makes a Problem from a Functional Mock-up Unit.
"""
