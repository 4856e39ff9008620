_target_: adaptsurr.Polynomial
