"""Print the least time of `testbed.climb`, by CasADi on the true g. It is the reference for our optimum.

python -m experiments.climb_reference
"""

import numpy as np

from testbed.climb import MOST_ALPHA, TIME_UNIT, scaled_climb
from testbed.optimal_control.casadi_reference import stationary_point
from testbed.optimal_control.control_problem import Decision

# The reference needs a start that climbs, as this steady one does.
_START_ALPHA = np.radians(2)
_START_DURATION = 350  # s


def main() -> None:
    start = Decision(
        nodes=np.array([0.0, 1.0]),
        values=np.full((1, 2), _START_ALPHA / MOST_ALPHA),
        final_time=_START_DURATION / TIME_UNIT,
    )
    optimum = stationary_point(scaled_climb(), start)
    print(f"{TIME_UNIT * optimum.objective:.3f} ± {TIME_UNIT * optimum.error:.1g} s, limited by {optimum.active}")


if __name__ == "__main__":
    main()
