# @package _global_
problem:
  _target_: adaptsurr.problems.robertson.problem
truth:
  _target_: adaptsurr.problems.robertson.truth
  _partial_: true
