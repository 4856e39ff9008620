_target_: adaptsurr.GaussianProcess
