"""`refine`: the loop, with the library calling the simulator."""

from __future__ import annotations

from collections.abc import Mapping
from concurrent.futures import Executor
from typing import Any

from adaptsurr.observations.store import StorePath
from adaptsurr.refinement.acquisition import Acquisition
from adaptsurr.refinement.options import DEFAULT_CONFIDENCE, Options
from adaptsurr.runs.callbacks import Callbacks
from adaptsurr.runs.querying import dispatchers_for, run_to_the_end
from adaptsurr.runs.run import Run
from adaptsurr.simulators.evaluation import Truth
from adaptsurr.statement.any_problem import AnyProblem
from adaptsurr.surrogates.gaussian_process import GaussianProcess
from adaptsurr.surrogates.interface import Surrogate
from adaptsurr.systems.kinds import model_of
from adaptsurr.systems.result import Result


def refine(
    problem: AnyProblem,
    truth: Truth | Mapping[str, Truth],
    surrogate: Surrogate | Mapping[str, Surrogate] = GaussianProcess(),
    *,
    rtol: Any = 1e-3,
    atol: Any = 0,
    goal: str = "qoi",
    Q: Any = None,
    acquisition: str | Acquisition = "lookahead",
    budget: int = 100,
    batch: int = 1,
    noise: Any = 0,
    data: Any = None,
    store: StorePath = None,
    executor: Executor | None = None,
    callbacks: Callbacks = (),
    seed: int = 0,
    timeout: float | None = None,
    retry: bool = False,
    stochastic: bool | Mapping[str, bool] = False,
    confidence: float = DEFAULT_CONFIDENCE,
) -> Result:
    """Query the true g where it matters, until the bound on the answer's error meets the tolerance.

    The bound is of first order in the surrogate's error, and as good as the surrogate's ε. Before a run converges,
    further queries test ε, and a nonlinear replay tests first order.

    Args:
        problem: The model, with the domain in which g may be called.
        truth: The expensive function: a NumPy array (n_z,) -> n_g numbers. It may raise or return NaN.
            If it has a parameter named seed, that gets a new whole number for each query.
            With terms it is a dict by their names, as is `data`. `surrogate`, `noise` and `store` may be.
        surrogate: What to fit to the samples.
        rtol: Converged means bound ≤ atol + rtol·|qoi|. One number, one for each QoI, or a dict by name.
        atol: As `rtol`.
        goal: "qoi", or "trajectory" to bound ‖δx‖_Q against atol + rtol·‖x‖_Q.
        Q: The weight of that norm: a matrix or a function of t. The default is the identity.
        acquisition: "lookahead", "density", "variance", "space_filling", or a function like them.
        budget: The most queries that this call makes, failed ones included.
        batch: The most queries in one round. A random g has larger rounds, as it needs them.
        noise: The simulator's relative accuracy: one number, or one for each output.
        data: Samples to start from: (z, y), a DataFrame, or the path of a table.
        store: An SQLite file that keeps every evaluation. If it exists, the run continues from it.
        executor: Runs the queries of a batch at once.
        callbacks: `Callback` objects, or functions of a `Round`.
        seed: For the first few points, and for the seeds that `truth` is given.
        timeout: Seconds after which a call of `truth` is ended and has failed. Each call then has its own process.
        retry: Query the store's failed points again, as after mending the simulator.
        stochastic: Whether calls of `truth` scatter round a mean, which is then what the answer is for. One that
            returns an `Estimate` needs no such word. With terms it may be a dict.
        confidence: For a random g, the probability with which the bounds of all the answers hold together.

    Returns:
        The answer, its bound and the surrogate. Its `status` says whether the run converged.

    Raises:
        InputError: If the problem or an option cannot be used. Where possible, that is before the first query.
        SimulatorError: If no call of `truth` succeeds.
        IntegrationError: If the ODE cannot be solved even with an accurate surrogate.

    Example:
        >>> from adaptsurr.problems import zermelo
        >>> result = asr.refine(zermelo.problem(), zermelo.truth, rtol=1e-3)
        >>> print(result.message)
    """
    system = model_of(problem, goal, Q)
    dispatchers = dispatchers_for(system.terms, truth, executor, timeout)
    options = Options.checked(
        system.answers,
        rtol=rtol,
        atol=atol,
        acquisition=acquisition,
        budget=budget,
        batch=batch,
        seed=seed,
        confidence=confidence,
    )
    run = Run(
        system,
        options,
        surrogate=surrogate,
        noise=noise,
        stochastic=stochastic,
        data=data,
        store=store,
        callbacks=callbacks,
    )
    return run_to_the_end(run, dispatchers, retry)
