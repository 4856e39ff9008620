"""Child processes that can be ended at any time, and that on POSIX do not outlive this process."""
