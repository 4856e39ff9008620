"""The fit of a g whose calls scatter round a mean: pooled samples, a law for the scatter, and a weighted GP."""
