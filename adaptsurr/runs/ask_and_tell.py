"""`Refinement`: the loop for users who run the simulator themselves."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, Unpack

from adaptsurr.errors import InputError
from adaptsurr.observations.estimate import Estimate
from adaptsurr.observations.store import StorePath
from adaptsurr.observations.user_data import read_data
from adaptsurr.refinement.options import LoopOptions, Options
from adaptsurr.refinement.terms.stored import StoredEvaluations
from adaptsurr.runs.callbacks import Callbacks
from adaptsurr.runs.run import Run
from adaptsurr.statement.any_problem import AnyProblem
from adaptsurr.surrogates.gaussian_process import GaussianProcess
from adaptsurr.surrogates.interface import Surrogate
from adaptsurr.systems.kinds import model_of
from adaptsurr.systems.result import Result


class Refinement:
    """Refinement that asks for points and is told their values, for a simulator that is run by hand or by a queue.

    Args:
        problem: The model.
        surrogate: What to fit, or with terms a dict of them.
        data: Samples to start from.
        store: An SQLite file that keeps every request and value, so that another process can go on.
        callbacks: `Callback` objects, or functions of a `Round`.
        **options: Those of `refine`, less `executor`, `timeout` and `retry`.

    Raises:
        InputError: If the problem or an option cannot be used.

    Example:
        >>> loop = asr.Refinement(problem, rtol=1e-3)
        >>> while not loop.done:
        ...     z = loop.ask()
        ...     loop.tell(z, [truth(point) for point in z.numpy()])
        >>> loop.result
    """

    def __init__(
        self,
        problem: AnyProblem,
        surrogate: Surrogate | Mapping[str, Surrogate] = GaussianProcess(),
        *,
        data: Any = None,
        store: StorePath = None,
        callbacks: Callbacks = (),
        **options: Unpack[LoopOptions],
    ) -> None:
        given: dict[str, Any] = dict(options)
        system = model_of(problem, given.pop("goal", "qoi"), given.pop("Q", None))
        noise = given.pop("noise", 0)
        stochastic = given.pop("stochastic", False)
        checked = Options.checked(system.answers, **given)
        self._run = Run(
            system,
            checked,
            surrogate=surrogate,
            noise=noise,
            stochastic=stochastic,
            data=data,
            store=store,
            callbacks=callbacks,
        )

    @property
    def done(self) -> bool:
        """Whether the loop has stopped. After new values, reading it may run a round."""
        return self._run.done

    @property
    def result(self) -> Result:
        """The outcome. Before `done`, it is the outcome of stopping now."""
        return self._run.result

    @property
    def samples(self) -> Any:
        """The `Samples` so far. Like `failures` and `pending`, it runs no round, and with terms it is a dict."""
        return self._run.system.terms.to_user([stored.samples for stored in self._stored()])

    @property
    def failures(self) -> Any:
        """The failed queries so far, each with its `z` and `reason`."""
        return self._run.system.terms.to_user([stored.failures for stored in self._stored()])

    @property
    def pending(self) -> Any:
        """The points (k, n_z) that were asked for and have no value yet."""
        return self._run.system.terms.to_user([stored.pending for stored in self._stored()])

    def ask(self) -> Any:
        """Ask for the points to evaluate next. Those that are not answered come again.

        Returns:
            The unanswered points (k, n_z), or else at most `batch` new ones, and none once the loop is done. A
            random g has larger rounds, in which a point may come several times. With terms, a dict of them that has
            only the terms with points to evaluate.

        Raises:
            SimulatorError: If every one of the first points has failed.
            IntegrationError: If the ODE cannot be solved even with an accurate surrogate.
        """
        with self._run.loop.turn():
            asked = self._run.ask()
        if self._run.system.terms.named:
            return {term.spec.name: z for term, z in asked}
        return asked[0][1] if asked else self.pending[:0]

    def tell(self, z: Any, y: Any = None, *, error: Any = None, term: str | None = None) -> int:
        """Record values of g, in any order, and whether or not they were asked for.

        Args:
            z: The inputs (k, n_z). One table with both inputs and outputs, or its path, may stand for `z` and `y`.
            y: The outputs (k, n_g). A row of NaN marks a failure. Labelled values are read by the problem's names.
            error: The standard errors of `y`: one number, or in its shape. They mark g as random.
            term: Whose values these are. Without it, a problem with terms takes `z` and `y` as dicts by term.

        Returns:
            How many of the evaluations were new.

        Raises:
            InputError: If the shapes or labels do not fit the problem. Nothing is then recorded, except that a wrong
                number of outputs may show only after some values are stored.
        """
        specs = self._run.system.terms
        loop = self._run.loop
        if error is not None:
            if y is None:
                raise InputError("error= goes with y. A table has its errors in the columns NAME_error.")
            if term is None and specs.named:
                by_name = zip(specs.from_user("y", y, None), specs.from_user("error", error, None), strict=True)
                y = specs.to_user(
                    [values if errors is None else Estimate(values, errors) for values, errors in by_name]
                )
            else:
                y = Estimate(y, error)
        if term is not None:
            z = specs.to_user([z if k == specs.position(term) else None for k in range(len(specs))])
            y = specs.to_user([y if k == specs.position(term) else None for k in range(len(specs))])
        by_term = zip(loop.terms, specs.from_user("z", z, None), specs.from_user("y", y, None), strict=True)

        # All is read before any is stored, so that an error in reading leaves nothing half done. A named term with
        # no values is skipped. The one g of a problem without terms is not, so that `read_data` refuses a None.
        told = [
            (state, read_data(inputs if outputs is None else (inputs, outputs), state.spec))
            for state, inputs, outputs in by_term
            if inputs is not None or outputs is not None or not specs.named
        ]
        before = loop.n_queries
        for state, observations in told:
            self._run.record(state, observations)
        return loop.n_queries - before

    def _stored(self) -> list[StoredEvaluations]:
        self._run.loop.refresh()
        return [term.stored for term in self._run.loop.terms]
