"""Child processes that can be ended at any time, and that do not outlive this process."""
