"""The sensitivity of a user's program to g, measured by running it again on perturbed surrogates.

A program is a closed box with no adjoint. It is run once on ĝ, and the points at which it calls g are recorded. Those
are covered with cells, and the change of the answers when g is moved in one cell gives that cell's weight. The bound is
then the same sum of |weight| · ε as for an ODE.
"""
