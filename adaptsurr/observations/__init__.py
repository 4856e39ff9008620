"""Evaluations of the true g: their records, the store, and the tables and arrays that users hand in."""
