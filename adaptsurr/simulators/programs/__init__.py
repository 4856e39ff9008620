"""What goes into an external program and what comes out: arguments, templates and printed numbers."""
