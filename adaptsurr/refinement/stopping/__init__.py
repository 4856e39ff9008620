"""When to go on and when to stop. `checks` has the list of reasons, and `words` what the user is told."""
