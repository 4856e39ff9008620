"""`refine`: the loop, with the library making the true evaluations."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from typing import Any

from torch import Tensor

from adaptsurr.errors import InputError
from adaptsurr.form import Form
from adaptsurr.model import Surrogate
from adaptsurr.refinement.account import Account
from adaptsurr.refinement.acquisition import Acquisition
from adaptsurr.refinement.result import Callback, Result, Round
from adaptsurr.refinement.run import Run
from adaptsurr.simulators.dispatch import Dispatcher
from adaptsurr.simulators.ending import orderly_end
from adaptsurr.simulators.evaluation import Truth, bind, checked_timeout
from adaptsurr.simulators.time_limit import TimeLimited
from adaptsurr.statement.problem import Problem, form_of
from adaptsurr.storage.store import StorePath
from adaptsurr.surrogates.gaussian_process import GaussianProcess


def refine(
    problem: Problem,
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
    callbacks: Sequence[Callback | Callable[[Round], Any]] = (),
    seed: int = 0,
    timeout: float | None = None,
    retry: bool = False,
) -> Result:
    """Query the true g where it matters, until the bound on the answer's error meets the tolerance.

    Args:
        truth: The expensive function: a NumPy array (n_z,) -> n_g numbers. It may raise or return NaN.
            With terms it is a dict by their names, as is `data`. `surrogate`, `noise` and `store` may be.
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
    form = form_of(problem)
    dispatchers = dispatchers_for(form, truth, executor, timeout)
    run = Run(
        form, surrogate, rtol=rtol, atol=atol, goal=goal, Q=Q, acquisition=acquisition, budget=budget,
        batch=batch, noise=noise, data=data, store=store, callbacks=callbacks, seed=seed,
    )  # fmt: skip
    return drive(run, dispatchers, retry)


def dispatchers_for(form: Form, truth: Any, executor: Executor | None, timeout: float | None) -> list[Dispatcher]:
    if executor is not None and not hasattr(executor, "submit"):
        raise InputError(f"executor must be a concurrent.futures.Executor; got {executor!r:.100}.")
    simulators, seconds = list(map(bind, form.for_terms("truth", truth), form.terms)), checked_timeout(timeout)
    return [Dispatcher(each if seconds is None else TimeLimited(each, seconds), executor) for each in simulators]


def drive(run: Run, dispatchers: list[Dispatcher], retry: bool) -> Result:
    with orderly_end(), dispatchers[0].running():
        try:
            for account in run.accounts:
                account.reopen_failures(retry)
            while not run.done:
                with run.turn():
                    for account, z in run.ask()[:1]:  # none if another run has finished the work
                        _query(run, account, z, dispatchers[run.accounts.index(account)])
        except BaseException as error:
            vars(error)["samples"] = run.form.by_term([account.ledger.samples for account in run.accounts])
            for callback in run.callbacks:
                callback.on_abort(error)
            raise
    return run.result


def _query(run: Run, account: Account, z: Tensor, dispatcher: Dispatcher) -> None:
    """A point that was lost goes alone, so that it is clear whether it is the one that kills its worker or server."""
    requests = [account.ledger.request(point) for point in z.tolist()]
    suspects = [i for i, request in enumerate(requests) if request and request.losses]
    z = z[suspects[:1]] if suspects else z
    for callback in run.callbacks:
        callback.on_query(z)
    lost = dispatcher.run(z.tolist(), lambda point, outcome: run.record(account, [(point, outcome)]))
    if lost:
        run.record(account, account.count_losses(lost))
    for _, loss in lost:
        if loss.fatal:
            raise loss
