"""The tangent and the adjoint along a trajectory, and the answers' derivatives with respect to g."""
