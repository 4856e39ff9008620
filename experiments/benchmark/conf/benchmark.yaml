defaults:
  - study: peers
  - _self_
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

results: experiments/results
workers: 2
seeds: null # overrides the study's
first_seed: 0 # tune on the awkward study's seeds from 0, and report on those from 20000

hydra:
  run:
    dir: .
  output_subdir: null
