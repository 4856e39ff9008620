"""`refine`: the loop, with the library making the true evaluations."""

from __future__ import annotations

import os
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from typing import Any

from adaptsurr.errors import InputError
from adaptsurr.model import Surrogate
from adaptsurr.problem import Problem
from adaptsurr.refinement.acquisition import Acquisition
from adaptsurr.refinement.loop import Refinement
from adaptsurr.refinement.result import Callback, Result, Round
from adaptsurr.simulators.dispatch import Dispatcher
from adaptsurr.simulators.ending import orderly_end
from adaptsurr.simulators.evaluation import Truth, bind, checked_timeout
from adaptsurr.simulators.time_limit import TimeLimited
from adaptsurr.surrogates.gaussian_process import GaussianProcess


def refine(
    problem: Problem,
    truth: Truth,
    surrogate: Surrogate = GaussianProcess(),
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
    store: str | os.PathLike[str] | None = None,
    executor: Executor | None = None,
    callbacks: Sequence[Callback | Callable[[Round], Any]] = (),
    seed: int = 0,
    timeout: float | None = None,
    retry: bool = False,
) -> Result:
    """Query the true g where it matters, until the bound on the answer's error meets the tolerance.

    Args:
        truth: The expensive function: a NumPy array (n_z,) -> n_g numbers. It may raise or return NaN.
        rtol, atol: Converged means bound ≤ atol + rtol·|qoi|. Each is one number, or one for each QoI.
        goal: "qoi", or "trajectory" to bound ‖δx‖_Q against atol + rtol·‖x‖_Q.
        Q: The weight of that norm: a matrix or a function of t. The default is the identity.
        acquisition: "lookahead", "density", "variance", "space_filling", or a function like them.
        budget: The most queries that this call makes, failed ones included.
        batch: The most queries in one round.
        noise: The simulator's relative accuracy: one number, or one for each output.
        data: Samples to start from: (z, y), or the path of a table.
        store: An SQLite file that keeps every evaluation. If it exists, the run continues from it.
        executor: Runs the queries of a batch at once.
        callbacks: `Callback` objects, or functions of a `Round`.
        seed: For the first few points.
        timeout: Seconds after which a call of `truth` is ended and has failed. Each call then has its own process.
        retry: Query the store's failed points again, as after mending the simulator.
    """
    if executor is not None and not hasattr(executor, "submit"):
        raise InputError(f"executor must be a concurrent.futures.Executor; got {executor!r:.100}.")
    simulator = bind(truth, problem)
    if (seconds := checked_timeout(timeout)) is not None:
        simulator = TimeLimited(simulator, seconds)
    loop = Refinement(
        problem, surrogate, rtol=rtol, atol=atol, goal=goal, Q=Q, acquisition=acquisition, budget=budget,
        batch=batch, noise=noise, data=data, store=store, callbacks=callbacks, seed=seed,
    )  # fmt: skip
    dispatcher = Dispatcher(simulator, executor)
    with orderly_end(), dispatcher.running():
        try:
            loop._reopen_failures(retry)
            while not loop.done:
                with loop._store.turn():
                    _query(loop, dispatcher)
        except BaseException as error:
            error.samples = loop._ledger.samples  # type: ignore[attr-defined]
            for callback in loop._callbacks:
                callback.on_abort(error)
            raise
    return loop.result


def _query(loop: Refinement, dispatcher: Dispatcher) -> None:
    """A point that was lost goes alone, so that it is clear whether it is the one that kills its worker or server."""
    z = loop.ask()
    if not len(z):  # another run has finished the work
        return
    suspects = [i for i, point in enumerate(z.tolist()) if (request := loop._ledger.request(point)) and request.losses]
    z = z[suspects[:1]] if suspects else z
    for callback in loop._callbacks:
        callback.on_query(z)
    lost = dispatcher.run(z.tolist(), lambda point, outcome: loop._record([(point, outcome)]))
    loop._record_losses(lost)
    for _, loss in lost:
        if loss.fatal:
            raise loss
