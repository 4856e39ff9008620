"""Methods that take the steps of a solve."""
