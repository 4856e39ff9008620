# @package _global_
problem:
  _target_: adaptsurr.problems.reentry.problem
  scenarios: 1
truth:
  _target_: adaptsurr.problems.reentry.truth
  _partial_: true
