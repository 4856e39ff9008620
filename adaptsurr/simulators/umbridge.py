"""A model behind a UM-Bridge server as the true g. The protocol's own client has no timeout or status check."""

from __future__ import annotations

import json
import time
from collections.abc import Mapping
from functools import cached_property
from http.client import HTTPException
from typing import Any
from urllib.error import HTTPError, URLError
from urllib.request import Request, urlopen

import numpy as np

from adaptsurr.errors import InputError, SimulatorError, unknown_name
from adaptsurr.problem import Problem
from adaptsurr.simulators.evaluation import MAX_OUTPUT_BYTES, Unavailable, checked_timeout

_BUSY = (429, 502, 503)
_QUESTION_TIMEOUT = 30.0  # s, for anything but an evaluation


class UMBridge:
    """The model `name` at `url`. Its input vectors, joined in order, are z, and its output vectors g.

    Args:
        timeout: Seconds to wait for one evaluation. One that takes longer has failed, and is not sent again.
        retries: How often to try again, after 0.5, 1, 2, ... s, when the server is busy or out of reach. If it stays
            so, the run ends with a SimulatorError and the point stays pending.
        config: The model's own options.
    """

    def __init__(
        self,
        url: str,
        name: str = "forward",
        *,
        timeout: float | None = None,
        retries: int = 4,
        config: Mapping[str, Any] | None = None,
    ) -> None:
        if not isinstance(url, str) or not url.startswith(("http://", "https://")):
            raise InputError(f"url must start with http:// or https://; got {url!r}.")
        if not isinstance(retries, int) or retries < 0:
            raise InputError(f"retries must be a whole number, at least 0; got {retries!r}.")
        self._url, self._timeout, self._retries = url.rstrip("/"), checked_timeout(timeout), retries
        self._model = {"name": name, "config": dict(config or {})}

    def __repr__(self) -> str:
        return f"UMBridge({self._url!r}, {self._model['name']!r})"

    def for_problem(self, problem: Problem) -> UMBridge:
        """Check the model's name and sizes against the problem. `refine` does this itself."""
        if self._model["name"] not in (models := self._request("Info", "models")):
            raise unknown_name("UM-Bridge model", self._model["name"], models)
        outputs = self._request("OutputSizes", "outputSizes", self._model)
        sides = ("inputs", self._input_sizes, problem._names.inputs), ("outputs", outputs, problem.output_names)
        for kind, sizes, names in sides:
            if names and sum(sizes) != len(names):
                raise InputError(f"{self!r} has {sum(sizes)} {kind}, but the problem has {len(names)}.")
        return self

    def __call__(self, z: np.ndarray) -> list[float]:
        vectors = [part.tolist() for part in np.split(np.asarray(z, dtype=float), np.cumsum(self._input_sizes)[:-1])]
        output = self._request("Evaluate", "output", {**self._model, "input": vectors}, self._timeout)
        return [value for vector in output for value in vector]

    @cached_property
    def _input_sizes(self) -> list[int]:
        return self._request("InputSizes", "inputSizes", self._model)

    def _request(self, route: str, key: str, body: Any = None, timeout: float | None = _QUESTION_TIMEOUT) -> Any:
        url, data = f"{self._url}/{route}", None if body is None else json.dumps(body).encode()
        fault = SimulatorError if route == "Evaluate" else Unavailable
        for attempt in range(self._retries + 1):
            time.sleep(min(0.25 * 2**attempt, 60) if attempt else 0)
            try:
                with urlopen(Request(url, data, {"Content-Type": "application/json"}), timeout=timeout) as response:
                    content = response.read(MAX_OUTPUT_BYTES)
            except HTTPError as error:
                cause = f"status {error.code}: {error.read(500).decode(errors='replace').strip()}"
                if error.code not in _BUSY:
                    raise fault(f"{url} answered with {cause}") from error
            except TimeoutError as error:
                raise fault(f"{url} timed out after {timeout:g} s.") from error
            except (OSError, HTTPException) as error:
                cause = str(error.reason if isinstance(error, URLError) else error)
            else:
                try:
                    return json.loads(content)[key]
                except (ValueError, KeyError, TypeError) as error:
                    raise fault(f"{url} did not answer as UM-Bridge does: {content[:300]!r}") from error
        raise Unavailable(f"Cannot reach {url} in {self._retries + 1} tries: {cause}")
