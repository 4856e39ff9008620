# @package _global_
problem:
  _target_: adaptsurr.problems.glider.problem
truth:
  _target_: adaptsurr.problems.glider.xfoil
rtol: 0.02
noise: [2e-4, 1e-3] # XFOIL prints four decimals of lift and five of drag
