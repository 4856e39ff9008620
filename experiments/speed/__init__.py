"""Our own CPU time and memory, beside those of the last release, and the cost of g from which they pay.

    python -m experiments.speed [GROUP or PROBLEM ...] [--seeds N] [--workers N]

Each run has a process of its own, with one thread. The release is taken from git, and the problems from the working
tree. `job` is one run, and `direct` counts the calls of the direct solve that we have to beat.
"""
