"""A model behind a UM-Bridge server as the true g. The protocol's own client has no timeout or status check."""

from __future__ import annotations

import json
import re
import threading
import time
from collections.abc import Mapping
from concurrent.futures import Future, wait
from functools import cached_property
from http.client import HTTPException
from typing import TYPE_CHECKING, Any
from urllib.error import HTTPError, URLError
from urllib.request import Request, urlopen

import numpy as np

from adaptsurr.errors import InputError, SimulatorError, unknown_name
from adaptsurr.simulators import ending, faults
from adaptsurr.simulators.evaluation import MAX_OUTPUT_BYTES, checked_timeout
from adaptsurr.simulators.faults import Lost, Unavailable
from adaptsurr.simulators.server_queue import ServerQueue

if TYPE_CHECKING:
    from adaptsurr.descriptions.terms import TermSpec
    from adaptsurr.statement.problem import Problem

_BUSY = (429, 503)
_QUESTION_TIMEOUT = 30.0  # s, for anything but an evaluation
_POLL = 0.05  # s
_PATIENCE = 10  # timeouts, and at least a minute, for which an earlier call may block the server


class _Busy(Exception):
    """The request was not taken, so it can be sent again."""


class UMBridge:
    """The model `name` at `url`. Its input vectors, joined in order, are z, and its output vectors g.

    Args:
        timeout: Seconds for one evaluation, from when our earlier calls are answered. One that takes longer has failed,
            and is not sent again.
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

    def for_problem(self, problem: Problem, term: str | None = None) -> UMBridge:
        """Check the model's name and sizes against the problem. `refine` does this itself."""
        from adaptsurr.statement.problem import term_of

        return self.for_term(term_of(problem, term))

    def for_term(self, term: TermSpec) -> UMBridge:
        if self._model["name"] not in (models := self._request("Info", "models")):
            raise unknown_name("UM-Bridge model", self._model["name"], models)
        outputs = self._request("OutputSizes", "outputSizes", self._model)
        sides = ("inputs", self._input_sizes, term.input_labels), ("outputs", outputs, term.output_names)
        for kind, sizes, names in sides:
            if names and sum(sizes) != len(names):
                raise InputError(f"{self!r} has {sum(sizes)} {kind}, but the problem has {len(names)}.")
        return self

    def __call__(self, z: np.ndarray) -> list[float]:
        vectors = [part.tolist() for part in np.split(np.asarray(z, dtype=float), np.cumsum(self._input_sizes)[:-1])]
        ending.hold()
        try:
            output = self._request("Evaluate", "output", {**self._model, "input": vectors})
        except Lost as loss:
            try:  # a proxy drops every call while its server is down, which must not count against the point
                self._request("Info", "models")
            except Unavailable as error:
                raise Lost(f"{loss} {error}", fatal=True) from error
            raise
        return [np.nan if value is None else value for vector in output for value in vector]

    @cached_property
    def _input_sizes(self) -> list[int]:
        return self._request("InputSizes", "inputSizes", self._model)

    def _request(self, route: str, key: str, body: Any = None) -> Any:
        url, evaluating = f"{self._url}/{route}", route == "Evaluate"
        request = Request(
            url, None if body is None else json.dumps(body).encode(), {"Content-Type": "application/json"}
        )
        for attempt in range(self._retries + 1):
            time.sleep(min(0.25 * 2**attempt, 60) if attempt else 0)
            ending.check_stop()
            try:
                return _field(self._evaluate(request) if evaluating else _send(request, _QUESTION_TIMEOUT), key, url)
            except (_Busy, Lost) as error:
                if isinstance(error, Lost) and evaluating and ending.STOP_FILE.get():
                    raise  # a run counts the tries itself
                cause = str(error)
            except SimulatorError as error:
                if evaluating:
                    raise
                raise Unavailable(str(error)) from error
        raise Unavailable(f"Cannot reach {url} in {self._retries + 1} tries: {cause}")

    def _evaluate(self, request: Request) -> bytes:
        queue, answer = ServerQueue(self._url), Future[bytes]()

        def send() -> None:
            try:
                answer.set_result(_send(request, None))
            except Exception as error:
                answer.set_exception(error)
            queue.clear_to(ticket)

        with queue.joining() as ticket:
            threading.Thread(target=send, daemon=True).start()
        ahead, since = queue.ahead_of(ticket), time.monotonic()
        while not wait([answer], _POLL).done:
            ending.check_stop()
            if (now_ahead := queue.ahead_of(ticket)) != ahead:
                ahead, since = now_ahead, time.monotonic()
            waited = time.monotonic() - since
            if self._timeout and not ahead and waited > self._timeout:
                raise SimulatorError(f"{request.full_url} timed out after {self._timeout:g} s.")
            if self._timeout and waited > max(_PATIENCE * self._timeout, 60):
                queue.clear_to(ticket)
                raise Unavailable(f"{self._url} is still busy with a call that was given up. Restart the server.")
        queue.clear_to(ticket)
        return answer.result()


def _send(request: Request, timeout: float | None) -> bytes:
    try:
        with urlopen(request, timeout=timeout) as response:
            content = response.read(MAX_OUTPUT_BYTES)
            if response.length and len(content) < MAX_OUTPUT_BYTES:
                raise HTTPException("the answer broke off")
            return content
    except HTTPError as error:
        body = error.read(500).decode(errors="replace").strip()
        if error.code in _BUSY:
            raise _Busy(f"status {error.code}: {body}") from error
        message = f"{request.full_url} answered with status {error.code}: {body}"
        raise faults.of_http_status(error.code, body, message) from error
    except URLError as error:  # in connecting or sending
        raise _Busy(str(error.reason)) from error
    except TimeoutError as error:
        raise Unavailable(f"{request.full_url} timed out after {timeout:g} s.") from error
    except (OSError, HTTPException) as error:
        raise Lost(f"The server at {request.full_url} went away during the call ({error}).") from error


def _field(content: bytes, key: str, url: str) -> Any:
    """Servers print numbers as their language does, so one that is not finite may be no JSON."""
    try:
        return json.loads(re.sub(rb"(?i)(?<=[\[,\s])[+-]?(nan(\(\w*\))?|inf(inity)?)(?=[\],\s])", b"NaN", content))[key]
    except (ValueError, KeyError, TypeError) as error:
        raise Unavailable(f"{url} did not answer as UM-Bridge does: {content[:300]!r}") from error
