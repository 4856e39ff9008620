"""An FMU as plain functions of the time, the states and g, which a Problem can hold and pickle."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from adaptsurr.statement.fmu.arguments import file_digest, refuse_changed_file
from adaptsurr.statement.fmu.description import Description, FmuVariable
from adaptsurr.statement.fmu.instance import Instance, Point, Refusal
from adaptsurr.statement.fmu.stand_ins import advice_on_start_values, find_start, shifted_values
from adaptsurr.statement.fmu.start_values import checked_start_values

# A step event may lie anywhere on the trajectory, so the points that a solver visits are searched for one.
_CALLS_PER_SEARCH = 500  # each search costs a restart, so it waits for this many calls, or a run's end
_SEARCH_STRIDE = 4  # it takes every fourth of them. A solver's step makes more calls than that, so none is skipped


class Fmu:
    """The functions of one FMU. Each raises a `Refusal` at a point where the FMU is undefined.

    Args:
        path: The .fmu file.
        t_span: The problem's (t0, tf).
        outputs: The names of the FMU's inputs that g sets.
        start_values: Parameters and initial states, by name.

    Attributes:
        instance: The running instance, which all the functions share.
    """

    def __init__(
        self, path: Path, t_span: tuple[float, float], outputs: Sequence[str], start_values: Mapping[str, Any]
    ) -> None:
        description = Description(path)
        self._path = path.resolve()
        self._digest = file_digest(path)
        self._start_values = checked_start_values(description.variables, start_values)
        set_by_g = description.continuous_inputs(outputs)
        self.instance = Instance(path, description, t_span, outputs=set_by_g, start_values=self._start_values)
        find_start(self.instance)

        self._last_stand_in = self.instance.start.g
        self._last_g = self.instance.start.g  # of a call of `rates`
        self._unsearched: list[Point] = []

    def __reduce__(self) -> tuple[Any, ...]:
        """A native instance cannot be pickled, so the copy loads the file again."""
        outputs = [variable.name for variable in self.instance.outputs]
        arguments = (self._path, self.instance.t_span, outputs, self._start_values)
        return _reload, (self._digest, self.instance.anchor, *arguments)

    def rates(self, t: float, x: np.ndarray, g: np.ndarray) -> np.ndarray:
        """Return x' (n_x,). Raise an InputError if the points so far prove to have a step event."""
        with self.instance.lock:
            rates = self.instance.rates(Point(t, x, g))
            self._last_g = _copy(g)
            self._unsearched.append(Point(t, _copy(x), self._last_g))
            if len(self._unsearched) >= _CALLS_PER_SEARCH:
                self._search_for_step_events()
            return rates

    def jacobian(self, t: float, x: np.ndarray, g: np.ndarray) -> np.ndarray:
        """Return the derivative (n_x, n_x + n_g) of the rates by x and then g, if the FMU provides derivatives."""
        return self.instance.jacobian(Point(t, x, g))

    def read(self, variables: list[FmuVariable], t: float, x: np.ndarray, g: np.ndarray) -> np.ndarray:
        """Return the variables' values, end to end."""
        return self.instance.values(variables, Point(t, x, g))

    def read_at_end(self, variables: list[FmuVariable], t: float, x: np.ndarray, g: np.ndarray) -> np.ndarray:
        """Return what `read` does, after searching the last points of the run that ends here for step events."""
        with self.instance.lock:
            if self._unsearched:
                self._search_for_step_events()
            return self.read(variables, t, x, g)

    def read_without_g(self, variables: list[FmuVariable], t: float, x: np.ndarray) -> np.ndarray:
        """Return the values of variables that do not depend on g. Any g at which the FMU is defined stands in."""
        refusals = []
        for stand_in in self._stand_ins():
            try:
                values = self.read(variables, t, x, stand_in)
            except Refusal as refusal:
                refusals.append(refusal)
            else:
                self._last_stand_in = stand_in
                return values
        raise Refusal(f"{refusals[0]} {advice_on_start_values(self.instance.outputs)}")

    def _stand_ins(self) -> Iterator[np.ndarray]:
        """Yield values of g at which the FMU may be defined, the likeliest first."""
        yield self._last_stand_in
        for g in (self._last_g, self.instance.start.g, *shifted_values(self._last_g)):
            if not np.array_equal(g, self._last_stand_in):
                yield g

    def _search_for_step_events(self) -> None:
        points = sorted(self._unsearched[::-_SEARCH_STRIDE], key=lambda point: point.t)
        self._unsearched.clear()
        self.instance.step_through(points)


def _copy(vector: np.ndarray) -> np.ndarray:
    """Return a NumPy copy of an array, or of a tensor such as a Problem's own x0."""
    return np.array(vector.tolist())


def _reload(digest: str, anchor: Point | None, path: Path, *arguments: Any) -> Fmu:
    """Unpickle an Fmu, if its file is still the one that was checked."""
    refuse_changed_file(path, digest)
    fmu = Fmu(path, *arguments)
    fmu.instance.anchor = anchor
    return fmu
