"""The choice of a surrogate's hyperparameters, by maximising the evidence (the marginal likelihood) on a lattice."""
