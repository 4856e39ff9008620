_target_: adaptsurr.refinement.acquisition.variance
_partial_: true
