"""Ways to call the true g, and to keep and read its values."""
