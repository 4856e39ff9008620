"""Arrays in the JSON of a search's checkpoint. Each query stores one, so they are kept short and quick to read."""

from __future__ import annotations

import base64
from typing import Any

import numpy as np

_LITTLE_ENDIAN_DOUBLE = "<f8"  # the same bytes on any machine


def packed(array: np.ndarray) -> dict[str, Any]:
    """Return the array's shape and its bytes in base 64."""
    raw = array.astype(_LITTLE_ENDIAN_DOUBLE).tobytes()
    return {"shape": list(array.shape), "bytes": base64.b64encode(raw).decode()}


def unpacked(stored: dict[str, Any]) -> np.ndarray:
    """Return exactly the array that was `packed`."""
    raw = base64.b64decode(stored["bytes"])
    return np.frombuffer(raw, _LITTLE_ENDIAN_DOUBLE).astype(float).reshape(stored["shape"])
