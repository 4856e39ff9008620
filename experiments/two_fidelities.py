"""A coarse solver with a correction, beside the fine solver alone, by their measured costs."""

import time
from functools import partial

import adaptsurr as asr
from testbed.pellet import final_concentration, mean_rate, reactor

_COARSE_CELLS = 8
_FINE_CELLS = 50_000
_REFERENCE_CELLS = 1000  # the solver is of second order, so this is within 1e-6 of the fine one
_TIMED_CALLS = 5


def seconds_for_a_call(cells: int) -> float:
    start = time.process_time()
    for _ in range(_TIMED_CALLS):
        mean_rate([0.5, 1.2], cells)
    return (time.process_time() - start) / _TIMED_CALLS


def main() -> None:
    coarse, fine = (partial(mean_rate, cells=cells) for cells in (_COARSE_CELLS, _FINE_CELLS))
    truths = {"coarse": coarse, "fine": fine, "difference": lambda z: fine(z) - coarse(z)}
    costs = {"coarse": seconds_for_a_call(_COARSE_CELLS), "fine": seconds_for_a_call(_FINE_CELLS)}
    costs["difference"] = costs["coarse"] + costs["fine"]
    exact = final_concentration(_REFERENCE_CELLS)
    print(f"The fine solver costs {costs['fine'] / costs['coarse']:.0f} times the coarse one.")
    for names in (["coarse"], ["fine"], ["coarse", "difference"]):
        problem = reactor({name: costs[name] for name in names})
        result = asr.refine(problem, {name: truths[name] for name in names}, budget=200)
        queries = {name: term.n_queries for name, term in result.terms.items()}
        cost = sum(count * costs[name] for name, count in queries.items()) / costs["fine"]
        error = abs(result.qoi - exact) / result.bound
        print(f"{queries}: {result.status}, error/bound {error:.2f}, at the cost of {cost:.1f} fine calls")


if __name__ == "__main__":
    main()
