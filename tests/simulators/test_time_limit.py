import os
import time

import adaptsurr as asr
from tests.helpers import integral

PROBLEM = integral(input_names=["a"], output_names=["lift"])


def test_a_function_that_hangs_or_crashes_gives_a_failure():
    def truth(z):
        if z[0] >= 0.5:
            os._exit(7)
        if z[0] > 0:
            time.sleep(600)
        return 1.0

    result = asr.refine(PROBLEM, truth, timeout=1, budget=3)
    assert result.samples.y.tolist() == [[1.0]]
    assert sorted(failure.reason for failure in result.failures) == [
        "The call exited with status 7.",
        "The call timed out after 1 s.",
    ]
