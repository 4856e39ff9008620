defaults:
  - study: peers
  - _self_
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

results: experiments/results
workers: 2
seeds: null # overrides the study's

hydra:
  run:
    dir: .
  output_subdir: null
