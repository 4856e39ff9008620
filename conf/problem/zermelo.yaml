# @package _global_
problem:
  _target_: adaptsurr.problems.zermelo.problem
truth:
  _target_: adaptsurr.problems.zermelo.truth
  _partial_: true
model:
  _target_: adaptsurr.problems.zermelo.perturbed
  size: ${size}
