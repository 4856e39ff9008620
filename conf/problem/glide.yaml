# @package _global_
problem:
  _target_: adaptsurr.problems.glide.problem
truth:
  _target_: adaptsurr.problems.glide.truth
  _partial_: true
