"""Choosing a problem's variables: the refinement loop, with an optimum on the surrogates in each round.

`optimize` is the way in. `optimised_ode` is the model that the loop drives, and `checks` adds to its reasons to
stop. `search/` finds a local optimum with one of two methods: `collocation/` for controls, or `shooting/` for
parameters alone. docs/method.md describes them.
"""
