# @package _global_
problem:
  _target_: adaptsurr.problems.ignition.problem
truth:
  _target_: adaptsurr.problems.ignition.truth
  _partial_: true
