# @package _global_
problem:
  _target_: adaptsurr.problems.explosion.problem
  fuel: hydrogen # or methane, at 10 s or more a call
  vent_pressure: null # in bar; makes the QoI the time at which it is reached
truth:
  _target_: adaptsurr.problems.explosion.truth
  _partial_: true
  fuel: ${problem.fuel}
rtol: 0.01
noise: 0.002
