# @package _global_
problem:
  _target_: adaptsurr.problems.hodgkin_huxley.problem
truth:
  _target_: adaptsurr.problems.hodgkin_huxley.truth
  _partial_: true
model:
  _target_: adaptsurr.problems.hodgkin_huxley.perturbed
  size: ${size}
