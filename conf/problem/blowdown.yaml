# @package _global_
problem:
  _target_: adaptsurr.problems.blowdown.problem
  with_mass: false
truth:
  _target_: adaptsurr.problems.blowdown.truth
  _partial_: true
