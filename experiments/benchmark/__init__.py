"""How many queries `refine` takes and whether its bound holds, beside what other methods take.

    python -m experiments.benchmark study=peers

The reference is each case's true answer, from `testbed.cases`. The studies are in conf/study/, beside this file. Each
finished run is kept in the folder `results`, so the same command resumes, and studies share runs. Delete that folder
after changing the code.
"""
