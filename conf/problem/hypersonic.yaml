# @package _global_
problem:
  _target_: adaptsurr.problems.hypersonic.problem
truth:
  _target_: adaptsurr.problems.hypersonic.truth
  _partial_: true
model:
  _target_: adaptsurr.problems.hypersonic.perturbed
  size: ${size}
