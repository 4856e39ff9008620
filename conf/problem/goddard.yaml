# @package _global_
problem:
  _target_: adaptsurr.problems.goddard.problem
truth:
  _target_: adaptsurr.problems.goddard.truth
  _partial_: true
maximize: height
constraints:
  mass: [0.6, 0.6]
final_time: [0.05, 0.4]
