# @package _global_
problem:
  _target_: adaptsurr.problems.gun.problem
truth:
  _target_: adaptsurr.problems.gun.lammps
rtol: 0.002
budget: 200
