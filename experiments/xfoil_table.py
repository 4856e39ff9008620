"""Write data/glider_xfoil.csv: XFOIL's lift and drag on a grid round the glider's trajectory.

python -m experiments.xfoil_table
"""

from itertools import product

import numpy as np

from adaptsurr.observations.sample_table import write_table
from adaptsurr.problems import glider
from adaptsurr.simulators.evaluation import evaluate
from testbed.reference import DATA

_ANGLES_OF_ATTACK = np.linspace(0.5, 7.5, 8).tolist()  # degrees
_REYNOLDS_NUMBERS = [1.5e5, 2e5, 2.5e5, 3e5, 3.5e5, 4e5]
_NOT_CONVERGED = [np.nan, np.nan]


def main() -> None:
    problem = glider.problem()
    xfoil = glider.xfoil().for_problem(problem)
    rows = []
    for z in product(_ANGLES_OF_ATTACK, _REYNOLDS_NUMBERS):
        coefficients = evaluate(xfoil, list(z)).y or _NOT_CONVERGED
        rows.append([*z, *coefficients])
    with (DATA / "glider_xfoil.csv").open("w", newline="") as file:
        write_table(file, [*problem.input_names, *problem.output_names], rows)


if __name__ == "__main__":
    main()
