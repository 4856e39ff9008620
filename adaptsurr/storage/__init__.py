"""Evaluations at rest: the store, and the tables and arrays that users hand in."""
