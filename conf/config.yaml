# The options, their types and their defaults are in adaptsurr/cli/schema.py.
defaults:
  - schema
  - _self_
  - surrogate: gp
  - acquisition: lookahead
  - executor: serial
  - problem: glide # last, so that a problem can set any option
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

hydra:
  job:
    name: adaptsurr
    chdir: false
  run:
    dir: ${out}
  sweep:
    dir: ${out}
