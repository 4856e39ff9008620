"""Values that come with labels: a dict, a named tuple, a Series, a DataFrame or a record array."""

from __future__ import annotations

import re
import unicodedata
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from adaptsurr.errors import InputError


class LabelError(InputError):
    """The labels and the names do not say which value is which."""


def name_key(name: str) -> str:
    """Names that differ only in letter case, or in spaces for underscores, have one key."""
    return re.sub(r"[\s_]+", "_", unicodedata.normalize("NFKC", name).strip().strip("'").casefold())


def without_unit(label: str) -> str:
    """alpha for `alpha [rad]`, `alpha (deg)` or `alpha / rad`. Units are labels, and are never converted."""
    return re.sub(r"(?<=\S)(\s*(\[[^\[\]]*\]|\((?:[^()]|\([^()]*\))*\))|\s+/\s*\S+)\s*$", "", label)


def places_of(name: str, labels: Sequence[Any], others: Sequence[str] = ()) -> list[int]:
    """The labels that could be this name and are none of the `others`, with and without units.

    A name in its own letter case goes first, since T and t may both be there.
    """
    texts = [str(label).removeprefix("'") for label in labels]
    free = [i for i, text in enumerate(texts) if text == name or text not in others]
    with_unit = [i for i in free if without_unit(texts[i]) != texts[i] and name_key(texts[i]) != name_key(name)]
    for form in (str, name_key):
        plain = [i for i in free if form(texts[i]) == form(name)]
        united = [i for i in with_unit if form(without_unit(texts[i])) == form(name)]
        if len(plain) == 1 and united:
            warnings.warn(f"{texts[plain[0]]!r} is read as {name}, and {texts[united[0]]!r} is not.", stacklevel=2)
        if plain or united:
            return plain or united
    return []


def is_frame(value: Any) -> bool:
    return hasattr(value, "columns") and hasattr(value, "to_numpy")


def is_series(value: Any) -> bool:
    return hasattr(value, "index") and hasattr(value, "to_numpy") and not is_frame(value)


def labelled(value: Any) -> list[tuple[Any, Any]] | None:
    """Each label with its value or its column, or None if there are no labels."""
    if isinstance(value, Mapping):
        return list(value.items())
    if isinstance(value, tuple) and hasattr(value, "_fields"):
        return list(zip(value._fields, value, strict=True))
    if isinstance(value, np.ndarray | np.void) and value.dtype.names:
        return [(name, value[name]) for name in value.dtype.names]
    if is_frame(value):
        return list(value.items()) if hasattr(value, "items") else [(name, value[name]) for name in value.columns]
    return list(value.items()) if is_series(value) else None


def in_order(value: Any, names: Sequence[str] | None, what: str, option: str) -> Any:
    """A labelled vector as a list in the order of `names`, from the problem's `option`. Others stay as they are."""
    if isinstance(value, list) and len(value) == 1:
        return [in_order(value[0], names, what, option)]
    if is_frame(value) and value.shape[1] == 1 < value.shape[0] and hasattr(value, "iloc"):
        value = value.iloc[:, 0]
    return columns_in_order(value, names, what, option)


def columns_in_order(value: Any, names: Sequence[str] | None, what: str, option: str) -> Any:
    """Labels that are not all among `names` are read by position, with a warning, if nothing speaks against it."""
    pairs = labelled(value)
    if pairs is None:
        return value
    labels, values = [label for label, _ in pairs], [entry for _, entry in pairs]
    places = [_place(name, labels, what, names or ()) for name in names or ()]
    if places and None not in places and len(set(places)) == len(places):
        return [values[place] for place in places if place is not None]
    if labels == list(range(len(labels))) or (len(labels) == 1 and len(places) <= 1):
        return values
    remedy = f"{option} is {list(names)}. Make them agree" if names else f"the problem has no {option}. Give them"
    misplaced = any(place not in (None, i) for i, place in enumerate(places))
    if isinstance(value, Mapping) or misplaced or (names and len(names) != len(labels)):
        raise LabelError(f"{what} has the labels {labels!r:.300}, but {remedy}.")
    warnings.warn(f"{what} is read by position. It has the labels {labels!r:.300}, but {remedy}.", stacklevel=2)
    return values


def _place(name: str, labels: list[Any], what: str, names: Sequence[str]) -> int | None:
    found = places_of(name, labels, names)
    if len(found) > 1:
        raise LabelError(f"{what} has {len(found)} labels that could be {name!r}: {[labels[i] for i in found]}.")
    return found[0] if found else None
