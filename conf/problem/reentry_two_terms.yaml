# @package _global_
problem:
  _target_: adaptsurr.problems.reentry.two_terms
  drag_cost: 1
truth:
  air:
    _target_: adaptsurr.problems.reentry.truth
    _partial_: true
  drag:
    _target_: adaptsurr.problems.reentry.drag_truth
    _partial_: true
