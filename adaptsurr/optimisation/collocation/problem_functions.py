"""F: all that collocation needs of a problem at one point, with derivatives.

A point is y = (t, x, u, s), of d numbers, where s shifts g within ε in an optimistic solve. F's m outputs are these,
end to end, of which a problem has only those that it needs:

- "rates": the dynamics;
- "running": the integrands;
- "answer NAME": the function that an `At` or a `Peak` reads;
- "inputs": the terms' inputs z;
- "terminal": what is added to the integrals at the end;
- "start": x0, if it depends on the variables.
"""

from __future__ import annotations

import copy
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch

from adaptsurr.basics.spacing import slices_of
from adaptsurr.ode.stacked_surrogates import StackedSurrogates
from adaptsurr.ode.trial_calls import starting_inputs
from adaptsurr.optimisation.collocation.grid_trajectory import GridTrajectory
from adaptsurr.optimisation.collocation.surrogate_outputs import SurrogateOutputs
from adaptsurr.optimisation.ode_family import OdeFamily
from adaptsurr.optimisation.search.scales import trial_settings
from adaptsurr.statement.form import StandardForm
from adaptsurr.statement.problem import initial_state_function
from adaptsurr.tracing.batched import Batched, GeneratedCode, ValuesAndJacobians

_ALL_ROWS = slice(None)


def answer_output(name: str) -> str:
    """Return the name of the output that this answer reads."""
    return f"answer {name}"


class ProblemFunctions:
    """F, on one round's surrogates.

    Attributes:
        form: The problem, with its variables lifted to further states.
        free_time: Whether the final time is chosen, so that derivatives by t are needed.
        g: The terms' outputs.
        outputs: The indices of each named output among the m. They are known after the first call.
    """

    def __init__(
        self,
        form: StandardForm,
        family: OdeFamily,
        used_columns: Sequence[int],
        models: Sequence[Any],
        recordings: dict[str, GeneratedCode],
    ) -> None:
        """`recordings` has the user's functions as earlier rounds wrote them out, and gains those of this one."""
        self.form = form
        self.free_time = family.final_time is not None
        self.outputs: dict[str, np.ndarray] = {}
        self._n_u = len(family.variables)
        self._n_x = form.x0.shape[1] - self._n_u

        first_inputs = torch.cat([starting_inputs(form, term) for term in form.terms], -1)
        z_slices = slices_of([term.sites * term.n_z for term in form.terms])
        self.g = SurrogateOutputs(StackedSurrogates(form.terms, models, first_inputs), models, z_slices)

        functions_of_g = {"rates": form.dynamics, "running": form.running}
        for i in used_columns:
            functions_of_g[answer_output(form.columns[i].name)] = form.columns[i].value
        # The first argument is t, whose derivatives are needed only if the final time is free.
        batched = partial(Batched, first_varied=0 if self.free_time else 1, known=recordings)
        self._functions_of_g = {name: batched(function) for name, function in functions_of_g.items() if function}
        self._inputs = [batched(term.inputs) for term in form.terms]
        self._terminal = batched(form.terminal) if form.terminal else None
        self._start = (
            Batched(initial_state_function(form.problem), known=recordings) if callable(form.problem.x0) else None
        )

    def optimistic(self) -> ProblemFunctions:
        """Return a copy whose y has an s for each entry of g. It shares the recordings of the user's functions."""
        other = copy.copy(self)
        other.g = self.g.optimistic()
        return other

    def __call__(
        self, y: np.ndarray, derivatives: bool, only_at: Mapping[str, np.ndarray] | None = None
    ) -> ValuesAndJacobians:
        """Return F (C · P, m) at C copies of P points (C, P, d), and its derivatives (C · P, m, d) if asked.

        An output that is named in `only_at` is evaluated only at those of the C · P rows, and is zero at the others.
        """
        only_at = only_at or {}
        copies, _, depth = y.shape
        y = y.reshape(-1, depth)
        by_name = self._named_outputs(y, copies, derivatives, only_at)

        places = slices_of([value.shape[1] for value, _ in by_name.values()])
        values = np.zeros((len(y), places[-1].stop))
        slopes = np.zeros((*values.shape, depth)) if derivatives else None
        for (name, (value, slope)), place in zip(by_name.items(), places, strict=True):
            self.outputs[name] = np.arange(place.start, place.stop)
            rows = only_at.get(name, _ALL_ROWS)
            values[rows, place] = value
            if slopes is not None and slope is not None:
                slopes[rows, place, : slope.shape[2]] = slope
        return values, slopes

    def of_time_alone(self, trajectory: GridTrajectory, times: np.ndarray, held_at: np.ndarray) -> np.ndarray:
        """Return F as a `grid.FunctionsOfTime` does, with the states and variables of this trajectory.

        The variables take a second setting too, since a guess of zero may hide a forcing.
        """
        x, u = trajectory.at(held_at)
        second_setting = np.broadcast_to(trial_settings(self._n_u)[0], u.shape)
        low, high = trajectory.bounds
        held = [np.hstack([member, low + (high - low) * setting]) for member in x for setting in (u, second_setting)]
        y = np.empty((len(held), *times.shape, 1 + self._n_x + self._n_u))
        y[..., 0] = trajectory.real_times(times)
        y[..., 1:] = np.array(held)[:, :, None]
        values, _ = self(y.reshape(len(y), -1, y.shape[-1]), derivatives=False)
        return values.reshape(*y.shape[:3], -1)

    def _named_outputs(
        self, y: np.ndarray, copies: int, derivatives: bool, only_at: Mapping[str, np.ndarray]
    ) -> dict[str, ValuesAndJacobians]:
        """Return each output at its own rows of y (C · P, d), with its derivatives by the leading entries of y."""
        first_shift = y.shape[1] - self.g.n_shifts
        t = y[:, 0]
        xu = y[:, 1:first_shift]  # the lifted state
        s = y[:, first_shift:]

        z, z_by_y = _side_by_side([inputs([t, xu], derivatives) for inputs in self._inputs])
        by_name = {}
        with np.errstate(all="ignore"):  # the solver rejects a point whose values are not finite
            g = self.g(z, z_by_y, s, copies)
            for name, function in self._functions_of_g.items():
                by_name[name] = self._through_g(function, t, xu, g, only_at.get(name, _ALL_ROWS))
        by_name["inputs"] = (z, z_by_y)
        if self._terminal:
            rows = only_at.get("terminal", _ALL_ROWS)
            by_name["terminal"] = self._terminal([t[rows], xu[rows]], derivatives)
        if self._start:
            rows = only_at.get("start", _ALL_ROWS)
            x0, x0_by_u = self._start([xu[rows, self._n_x :]], derivatives)
            zeros_for_t_and_x = ((0, 0), (0, 0), (1 + self._n_x, 0))
            by_name["start"] = (x0, None if x0_by_u is None else np.pad(x0_by_u, zeros_for_t_and_x))
        return by_name

    def _through_g(
        self, function: Batched, t: np.ndarray, xu: np.ndarray, g: ValuesAndJacobians, rows: np.ndarray | slice
    ) -> ValuesAndJacobians:
        """Return a function of (t, x, u, g) at some rows, and its derivatives by y from the chain rule."""
        g_values, g_by_y = g
        g_by_term = [g_values[rows, term] for term in self.g.g_slices]
        value, partials = function([t[rows], xu[rows], *g_by_term], g_by_y is not None)
        if g_by_y is None or partials is None:
            return value, None
        n_direct = 1 + xu.shape[1]
        slopes = np.ascontiguousarray(partials[..., n_direct:]) @ g_by_y[rows]
        slopes[..., :n_direct] += partials[..., :n_direct]
        return value, slopes


def _side_by_side(parts: list[ValuesAndJacobians]) -> ValuesAndJacobians:
    values, slopes = zip(*parts, strict=True)
    return np.concatenate(values, 1), None if slopes[0] is None else np.concatenate(slopes, 1)
