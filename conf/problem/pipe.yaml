# @package _global_
problem:
  _target_: adaptsurr.problems.pipe.problem
truth:
  _target_: adaptsurr.problems.pipe.truth
  _partial_: true
