# @package _global_
problem:
  _target_: adaptsurr.problems.rocket.problem
truth:
  _target_: adaptsurr.problems.rocket.truth
  _partial_: true
