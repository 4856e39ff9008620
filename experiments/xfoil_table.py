"""Write data/glider_xfoil.csv: XFOIL on a grid round the glider's trajectory."""

from itertools import product

import numpy as np

from adaptsurr.observations.sample_table import write_table
from adaptsurr.problems import glider
from adaptsurr.simulators.evaluation import evaluate
from testbed.reference import DATA

if __name__ == "__main__":
    problem = glider.problem()
    xfoil = glider.xfoil().for_problem(problem)
    grid = product(np.linspace(0.5, 7.5, 8).tolist(), [1.5e5, 2e5, 2.5e5, 3e5, 3.5e5, 4e5])
    rows = [[*z, *(evaluate(xfoil, list(z)).y or [np.nan] * 2)] for z in grid]
    with (DATA / "glider_xfoil.csv").open("w", newline="") as file:
        write_table(file, [*problem.input_names, *problem.output_names], rows)
