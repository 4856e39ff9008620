"""Ways to call the true g: a function, a program or a server, in this process or on an executor.

`dispatch` runs a batch of queries, and `evaluation` makes each call. `faults` says whose fault it is when a call gives
no value, and `ending` deals with signals. Worker processes import these modules, so none of them may load torch.
"""
