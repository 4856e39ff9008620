"""What an error of g within ε can do to an ODE's answers and trajectory.

An error δ is *admissible* if s = δ/ε has ‖s‖_p ≤ 1 at each time, where the norm is over the outputs of g. With p = ∞
that is the box |δ| ≤ ε. The shapes are those of `adaptsurr.sensitivity`, and `weights_dt` is w dt, as there.

The bounds on an answer and on the trajectory are those of Cangelosi and Heinkenschloss, "Sensitivity of ODE Solutions
and Quantities of Interest with Respect to Component Functions in the Dynamics", arXiv:2411.09655.
"""
