"""The mesh and the quadrature rule on which the ODE is linearised."""
