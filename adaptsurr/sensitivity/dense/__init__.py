"""The linearisation of a small system, by transition matrices."""
