"""One module for each verb, whose `run` returns the exit status. A verb's help text is in `cli/help.py`."""
