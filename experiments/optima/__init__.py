"""How many queries `optimize` takes and whether its claims hold, beside what other methods take.

    python -m experiments.optima STUDY [PROBLEM=SEEDS ...]

The problems are those of `testbed.designs`, and each result is simulated again in SciPy with the true g. STUDY is:

- exact: our optimum with the true g as the model, against the published one;
- ours: our queries, and each true error over what was claimed for it;
- peers: the calls of g that collocation on the true g, SMT or BoTorch needs;
- xfoil: the glider's angle of attack, optimised on XFOIL.
"""
