_target_: adaptsurr.refinement.acquisition.density
_partial_: true
