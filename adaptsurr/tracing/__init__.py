"""Functions that are written in torch, run in NumPy. On a few numbers, an operation then costs a tenth as much."""
