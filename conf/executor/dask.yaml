# A batch's queries run on Dask: a local cluster of `workers`, or the scheduler at `address`.
_target_: adaptsurr.simulators.executors.dask
workers: ${batch}
address: null
