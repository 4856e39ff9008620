"""The loop: fit, solve, bound, then stop or choose where to query."""
