_target_: adaptsurr.refinement.acquisition.lookahead
_partial_: true
