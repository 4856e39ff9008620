"""The forward solve, step by step. `driver` runs it, and `diagnosis` finds out why one fails."""

from adaptsurr.ode.forward.driver import solve as solve
