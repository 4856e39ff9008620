"""The tangent and the adjoint along a trajectory, and the answers' derivatives with respect to g.

An error δ(t) of g moves the states by δx, where δx' = A δx + B δ. It moves an answer by ∫ wᵀδ dt, where w = Bᵀλ and λ
is that answer's adjoint. A and B are the derivatives by x and by g of the *rates*: the dynamics f and running costs.
`solution.analysis` goes through the steps in order, and is the place to start reading.

Shapes use these sizes:
    n_s: members of the ensemble, which is one for a single run.
    n_x, n_q, n: states, running costs, and their sum. Each running cost l is carried as one more state, q' = l.
        In the shape of an array of answers, n_q is the number of answers.
    n_g: outputs of g, with those of all terms and sites end to end.
    N, 3: intervals of the mesh, and Radau points in each. The mesh has N + 1 nodes.
    r: perturbations or functionals that are treated at once.

`weights_dt` is always w dt: w at a Radau point times that point's quadrature weight. So Σ weights_dt · δ = ∫ wᵀδ dt.
A *sweep* is one pass of a tangent or an adjoint over the mesh. A *trial* is a solve that is wanted only for its answers
and their gradients, such as a replay or a step of an optimiser. It skips the work that only a bound needs.
"""
