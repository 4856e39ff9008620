"""`optimize` on generated problems, each checked with the true g in SciPy and CasADi.

    python -m experiments.optimum_study FIRST_SEED COUNT [--workers N] [--infeasible] [--results FOLDER]

A seed that has a record in the folder is not run again. A converged run passes if these are all at most 1:

- error: the worst |true answer − reported value| over its bound;
- violation: the worst true violation of a constraint over that answer's tolerance;
- shortfall: how much better the reference optimum is than the reported one, over the gap plus the objective's bound.

With --infeasible, a run passes if it is blocked with a message that names the constraint.
"""
