"""Arrays in the JSON of a search's checkpoint. Each query stores one, so they are kept short and quick to read."""

from __future__ import annotations

import base64
from typing import Any

import numpy as np

_FLOATS = "<f8"  # the same bytes on any machine


def packed(array: np.ndarray) -> dict[str, Any]:
    return {"shape": list(array.shape), "bytes": base64.b64encode(array.astype(_FLOATS).tobytes()).decode()}


def unpacked(stored: dict[str, Any]) -> np.ndarray:
    return np.frombuffer(base64.b64decode(stored["bytes"]), _FLOATS).astype(float).reshape(stored["shape"])
