_target_: adaptsurr.refinement.acquisition.space_filling
_partial_: true
