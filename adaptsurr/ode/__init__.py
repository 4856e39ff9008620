"""The forward solve of the ODE with surrogates in the place of g."""
