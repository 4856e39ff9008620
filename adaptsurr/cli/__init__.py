"""The command line, which is the only importer of Hydra.

`main` picks the verb. `new` and `export` take plain arguments. For the others, `launch` lets Hydra compose a
configuration, or one for each value of a sweep, and passes each as a `Job` to the verb's `run`.
"""
