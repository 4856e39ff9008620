"""The search for a local optimum, and what its methods share. It imports nothing about time or ODEs."""
