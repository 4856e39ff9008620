"""Choosing a problem's variables on the surrogate. `planner` joins that to the refinement loop."""
