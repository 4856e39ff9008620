"""Compare problems that are written in NumPy with the same ones in torch, which are the reference.

    python -m experiments.numpy_twins [PROBLEM ...]

For each of `testbed.twins`, it prints how far the bounds of one model differ, the ratios of CPU time, and the queries.
"""

import sys

import numpy as np

import adaptsurr as asr
from experiments.measuring import with_cpu_seconds
from testbed.twins import TWINS, bounds, twins


def compare(name: str) -> None:
    in_torch, in_numpy, truth = twins(name)
    torch_result, torch_refining = with_cpu_seconds(asr.refine, in_torch, truth)
    numpy_result, numpy_refining = with_cpu_seconds(asr.refine, in_numpy, truth)
    torch_bounds, torch_analysing = with_cpu_seconds(bounds, in_torch, torch_result.model)
    numpy_bounds, numpy_analysing = with_cpu_seconds(bounds, in_numpy, torch_result.model)
    print(
        f"{name}: bounds differ by {np.max(abs(numpy_bounds / torch_bounds - 1)):.1e}; "
        f"NumPy over torch: analyze {numpy_analysing / torch_analysing:.2f}, "
        f"refine {numpy_refining / torch_refining:.2f}; "
        f"{torch_result.n_queries} and {numpy_result.n_queries} queries, {numpy_result.status}"
    )


def main() -> None:
    problem, _, truth = twins("zermelo")
    asr.refine(problem, truth)  # so that imports are not timed
    for name in sys.argv[1:] or TWINS:
        compare(name)


if __name__ == "__main__":
    main()
