"""The names and shapes of a model's answers.

Inside the package, answers are always an array (n_s, n_q): a row for each member of an ensemble, and a column for
each number. Users see only the axes that their problem has.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from torch import Tensor

from adaptsurr.descriptions.rounding import with_bounds


@dataclass(frozen=True, eq=False)
class Answer:
    """One named answer with its bound. It prints rounded to that bound, as in 4319 ± 3.

    Attributes:
        value: A float, or a tensor with an axis for an ensemble and one for several times.
        bound: The most by which the true value differs, in the same shape.
    """

    value: Any
    bound: Any

    def __str__(self) -> str:
        return with_bounds(self.value, self.bound)


@dataclass(frozen=True)
class AnswerLayout:
    """How the columns of the answers appear to the user.

    Attributes:
        names: Each column's name. An answer that is a list has several columns with one name. Empty for a plain QoI.
        labels: The same, with the entries of a list told apart, as in "height at 2".
        named: Whether the user asked for a dict of answers.
        is_ensemble: Whether the user's arrays have an axis for members.
        is_known: False for a model that shows its answers only once it has been solved.
    """

    names: tuple[str, ...] = ()
    labels: tuple[str, ...] = ()
    named: bool = False
    is_ensemble: bool = False
    is_known: bool = True

    @property
    def keys(self) -> list[str]:
        """The keys of the user's dict of answers, in order. Empty if there is no dict."""
        return list(dict.fromkeys(self.names)) if self.named else []

    def to_user(self, value: Tensor, qoi_axis: int | None = None) -> Any:
        """Drop the axes that the user's problem lacks: the first, for members, and `qoi_axis` if it has one entry.

        A dict of answers or a list keeps `qoi_axis` even then.
        """
        has_lists = self.labels != self.names
        if qoi_axis is not None and not self.named and not has_lists:
            value = value.squeeze(qoi_axis)
        if not self.is_ensemble:
            value = value[0]
        return value.item() if value.dim() == 0 else value

    def by_name(self, values: Tensor) -> dict[str, Any]:
        """Turn (n_s, n_q) into the user's dict. It is empty if the answers have no names."""
        found = {}
        for key in self.keys:
            columns = [i for i, name in enumerate(self.names) if name == key]
            is_list = self.labels[columns[0]] != key
            found[key] = self.to_user(values[:, columns if is_list else columns[0]])
        return found

    def answers(self, values: Tensor, bounds: Tensor) -> dict[str, Answer]:
        """Pair values and bounds, each (n_s, n_q), by name."""
        bounds_by_name = self.by_name(bounds)
        return {name: Answer(value, bounds_by_name[name]) for name, value in self.by_name(values).items()}
