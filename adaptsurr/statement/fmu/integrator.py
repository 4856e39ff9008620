"""SciPy's LSODA, one step at a time, for rates that may raise. It suits an FMU, which does not say if it is stiff."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress

import numpy as np
from scipy.integrate import LSODA

from adaptsurr.statement.fmu.instance import Refusal

_SHORTENING = 0.1  # of a step in which a point is refused
_SHORTENINGS = 10  # in a row. A point that is still refused is on the trajectory itself


class Discarded(Refusal):
    """The rates are undefined at a point that the solver tried. A shorter step may avoid it."""


class Integrator:
    """Integrates x' = rates(t, x) from (t, x) to `end`, and never evaluates beyond that. Its owner must `close` it.

    Args:
        rates: What it raises is raised by `step`, and never passes through LSODA's compiled code.
        options: `rtol`, `atol` and `max_step`, as in SciPy.

    Attributes:
        t: The time that it has reached.
        x: The states there.
    """

    def __init__(
        self, rates: Callable[[float, np.ndarray], np.ndarray], t: float, x: np.ndarray, end: float, **options: object
    ) -> None:
        self.t = t
        self.x = x
        self._rates = _Guarded(rates)
        self._end = end
        self._options = options
        self._solver = LSODA(self._rates, t, x.copy(), end, **options)

    def step(self) -> None:
        """Take one step, or raise a Refusal if none is possible."""
        for _ in range(_SHORTENINGS):
            message = self._solver.step()
            raised, self._rates.raised = self._rates.raised, None
            if not isinstance(raised, Discarded):
                break
            tried = min(self._rates.last_time, self._end) - self.t
            if tried <= 0:
                break
            first_step = _SHORTENING * tried
            self.close()
            self._solver = LSODA(self._rates, self.t, self.x.copy(), self._end, first_step=first_step, **self._options)
        if raised is not None:
            raise raised
        if self._solver.status == "failed" or self._solver.t <= self.t:
            raise Refusal(f"The solver cannot get beyond t = {self.t:g}. {message or ''}".strip())
        self.t = self._solver.t
        self.x = self._solver.y

    def interpolant(self) -> Callable[[float], np.ndarray]:
        """Return the states as a function of the time, within the last step."""
        return self._solver.dense_output()

    def close(self) -> None:
        """Empty the solver's work arrays. SciPy 1.17 never frees them, and each event of each run has a new solver."""
        with suppress(AttributeError):  # they are private, and another version may keep them elsewhere
            compiled = self._solver._lsoda_solver._integrator  # noqa: SLF001
            for array in (compiled.rwork, compiled.iwork):
                array.resize(0, refcheck=False)


class _Guarded:
    """Rates that keep what they raise, and are zero from then on, so that the solver soon ends its step."""

    def __init__(self, rates: Callable[[float, np.ndarray], np.ndarray]) -> None:
        self.raised: BaseException | None = None
        self.last_time = -np.inf
        self._rates = rates

    def __call__(self, t: float, x: np.ndarray) -> np.ndarray:
        if self.raised is None:
            self.last_time = t
            try:
                return self._rates(t, x)
            except BaseException as raised:
                self.raised = raised
        return np.zeros_like(x)
