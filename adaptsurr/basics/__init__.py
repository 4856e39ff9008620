"""Arrays, labels, text and small numerical tools that every layer uses."""
