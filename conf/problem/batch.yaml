# @package _global_
problem:
  _target_: adaptsurr.problems.batch.problem
truth:
  _target_: adaptsurr.problems.batch.truth
  _partial_: true
maximize: product
