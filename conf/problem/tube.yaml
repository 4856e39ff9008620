# @package _global_
problem:
  _target_: adaptsurr.problems.tube.problem
  cells: 50
truth:
  _target_: adaptsurr.problems.tube.truth
  _partial_: true
