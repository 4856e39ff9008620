"""A user's functions, evaluated in batches and differentiated by autograd or by finite differences."""
