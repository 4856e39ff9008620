"""Finding events in the steps of a solve."""
