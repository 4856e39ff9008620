# A batch's queries run at once, in processes on this machine.
_target_: adaptsurr.simulators.executors.processes
workers: ${batch}
