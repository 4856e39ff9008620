"""`analyze` and its `Analysis`: the bounds for a given model of g, in the user's shapes."""
