# @package _global_
problem:
  _target_: adaptsurr.problems.shuttle.problem
  inputs: 3
  with_heating: false
truth:
  _target_: adaptsurr.problems.shuttle.truth
  _partial_: true
maximize: latitude
constraints: # with problem.with_heating=true, add '+constraints.heating=[null,70]'
  altitude: [80000, 80000]
  speed: [2500, 2500]
  path_angle: [-0.08726646259971647, -0.08726646259971647] # -5°
final_time: [500, 3000]
budget: 150
