# @package _global_
# Any option can be set here or on the command line. `adaptsurr optimize --help` lists them.
problem:
  _target_: NAME.problem

truth:
  _target_: NAME.truth
  _partial_: true

minimize: energy
constraints:
  distance: [1000, null] # low and high
# final_time: [150, 300] # frees the end of t_span

rtol: 1e-3 # for each answer's bound, each constraint, and the gap to the best optimum
