"""The surrogates: recipes that turn samples of g into a model ĝ with an error estimate ε.

`interface` has the protocols, and each surrogate has a file of its own. Only this package imports GPyTorch and
scikit-learn.

A value goes through two changes of coordinates on its way to a surrogate's formulas:

1. `scales`: the loop may take logarithms of the user's inputs and outputs, before it calls `fit`.
2. `scaling`: the surrogate shifts and stretches whatever `fit` was given, to inputs u whose domain is [−½, ½], and
   outputs v with zero mean and, unless they are all equal, unit variance.

Shapes are written with n for the number of samples, m for the number of points at which a model is evaluated, and
n_z and n_g for the numbers of inputs and outputs.
"""
