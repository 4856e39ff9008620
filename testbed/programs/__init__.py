"""Models that are written as a `Program`. The true answer of each is that of the same program on the true g."""
