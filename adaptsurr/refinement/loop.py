"""The loop turned inside out: it asks for points and is told their values."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Unpack

from adaptsurr.model import Surrogate
from adaptsurr.refinement.options import LoopOptions
from adaptsurr.refinement.result import Callback, Result, Round
from adaptsurr.refinement.run import Run
from adaptsurr.statement.problem import Problem, form_of
from adaptsurr.storage.store import StorePath
from adaptsurr.storage.told import read_data
from adaptsurr.surrogates.gaussian_process import GaussianProcess


class Refinement:
    """Refinement for those who run the simulator themselves.

    It takes the options of `refine`, less `executor`, `timeout` and `retry`.

    >>> loop = Refinement(problem, rtol=1e-3)
    >>> while not loop.done:
    ...     z = loop.ask()
    ...     loop.tell(z, [truth(point) for point in z.numpy()])
    >>> loop.result
    """

    def __init__(
        self,
        problem: Problem,
        surrogate: Surrogate | Mapping[str, Surrogate] = GaussianProcess(),
        *,
        data: Any = None,
        store: StorePath = None,
        callbacks: Sequence[Callback | Callable[[Round], Any]] = (),
        **options: Unpack[LoopOptions],
    ) -> None:
        self._run = Run(form_of(problem), surrogate, data=data, store=store, callbacks=callbacks, **options)

    @property
    def done(self) -> bool:
        """Whether the loop has stopped. After new values, reading it runs a round."""
        return self._run.done

    @property
    def result(self) -> Result:
        """The outcome. Before `done`, it is the outcome of stopping now."""
        return self._run.result

    @property
    def samples(self) -> Any:
        """The `Samples` so far. Like `failures` and `pending`, it runs no round."""
        return self._of_ledgers("samples")

    @property
    def failures(self) -> Any:
        return self._of_ledgers("failures")

    @property
    def pending(self) -> Any:
        """The points (k, n_z) that were asked for and have no value yet."""
        return self._of_ledgers("pending")

    def ask(self) -> Any:
        """The points (k, n_z) to evaluate next: at most `batch`, and none once done. Unanswered ones come again.

        With terms, it is a dict that has the terms with points to evaluate.
        """
        with self._run.turn():
            asked = self._run.ask()
        if self._run.form.has_terms:
            return {account.term.name: z for account, z in asked}
        return asked[0][1] if asked else self.pending[:0]

    def tell(self, z: Any, y: Any = None, *, term: str | None = None) -> int:
        """Record outputs y (k, n_g) at z (k, n_z), in any order, asked for or not. Returns how many were new.

        A row of NaN marks a failure. Labelled values are read by the problem's names. One table with both inputs and
        outputs, or its path, may stand for the two. With terms, both are dicts by term, or `term` says whose they are.
        """
        form, before = self._run.form, self._run.n_queries
        if term is None:
            pairs = list(zip(form.for_terms("z", z, None), form.for_terms("y", y, None), strict=True))
        else:
            pairs = [(z, y) if k == form.term_index(term) else (None, None) for k in range(len(form.terms))]
        told = [
            (account, read_data(points if values is None else (points, values), account.term))
            for account, (points, values) in zip(self._run.accounts, pairs, strict=True)
            if points is not None or values is not None or not form.has_terms
        ]
        for account, rows in told:
            self._run.record(account, rows)
        return self._run.n_queries - before

    def _of_ledgers(self, name: str) -> Any:
        self._run.refresh()
        return self._run.form.by_term([getattr(account.ledger, name) for account in self._run.accounts])
