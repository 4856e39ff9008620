"""The bundled problems, written as a user would write them.

Each module has `problem()`, which builds the `Problem`, and `truth(z)`, the expensive function. The paper's three
also have `perturbed(size)`, a model whose error is known exactly.
"""
