# @package _global_
problem:
  _target_: adaptsurr.problems.hydrogen.problem
truth:
  _target_: adaptsurr.problems.hydrogen.truth
  _partial_: true
