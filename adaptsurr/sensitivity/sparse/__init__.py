"""The linearisation of a large system, by sweeps over sparse Jacobians."""
