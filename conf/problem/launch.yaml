# @package _global_
problem:
  _target_: adaptsurr.problems.launch.problem
truth:
  _target_: adaptsurr.problems.launch.truth
  _partial_: true
