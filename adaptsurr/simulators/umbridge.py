"""A model behind a UM-Bridge server as the true g.

UM-Bridge is JSON over HTTP. The route `Evaluate` runs the model, and the others answer quick questions about it. The
requests are made here, since the protocol's own client has no timeout or status check.
"""

from __future__ import annotations

import json
import re
import threading
import time
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import Future, wait
from functools import cached_property
from http import HTTPStatus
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
    from adaptsurr.statement.any_problem import AnyProblem

_BUSY_STATUSES = (HTTPStatus.TOO_MANY_REQUESTS, HTTPStatus.SERVICE_UNAVAILABLE)
_QUESTION_TIMEOUT_SECONDS = 30.0  # a question runs no model, so this only has to allow for a slow network or server
_POLL_SECONDS = 0.05  # the delay with which a timeout or a signal is noticed
_QUOTED_BYTES = 500  # of an error's body: a few lines, since they are stored and printed

# The pause before a retry doubles each time: short for a passing hitch, and at last long enough for a restart.
_FIRST_PAUSE_SECONDS = 0.5
_LONGEST_PAUSE_SECONDS = 60

# An earlier call may block the server for the longer of these. Less gives up on a server that would have recovered,
# and more delays the news that it hangs.
_MOST_BLOCKED_TIMEOUTS = 10
_LEAST_BLOCKED_SECONDS = 60

_NON_FINITE_NUMBER = re.compile(rb"(?i)(?<=[\[,\s])[+-]?(nan(\(\w*\))?|inf(inity)?)(?=[\],\s])")


class _NotAccepted(Exception):
    """The server was busy or out of reach. It did not take the request, which can therefore be sent again."""


class UMBridge:
    """A simulator that calls a model on a UM-Bridge server.

    The model's input vectors, joined in order, are z, and its output vectors are g.

    Args:
        url: The server's address, starting with http:// or https://.
        name: The model's name on that server.
        timeout: Seconds for one evaluation, from when our earlier calls are answered. One that takes longer has failed,
            and is not sent again.
        retries: How often to try again, after 0.5, 1, 2, ... s, when the server is busy or out of reach. If it stays
            so, the run ends with a SimulatorError and the point stays pending.
        config: The model's own options.

    Raises:
        InputError: If `url`, `timeout` or `retries` is not valid. The server is not contacted until it is needed.

    Example:
        >>> asr.UMBridge("http://localhost:4242", "forward", timeout=600, config={"level": 2})
        UMBridge('http://localhost:4242', 'forward')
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
        self._url = url.rstrip("/")
        self._timeout = checked_timeout(timeout)
        self._retries = retries
        self._model = {"name": name, "config": dict(config or {})}

    def __repr__(self) -> str:
        return f"UMBridge({self._url!r}, {self._model['name']!r})"

    def for_problem(self, problem: AnyProblem, term: str | None = None) -> UMBridge:
        """Check the model's name and sizes against the problem. `refine` does this itself.

        Args:
            problem: The `Problem` or `Program` whose g this model computes.
            term: The name of the term, if the problem has several.

        Returns:
            This simulator.

        Raises:
            InputError: If the server has no such model, or the model has other numbers of inputs or outputs.
            SimulatorError: If the server cannot be reached.
        """
        from adaptsurr.statement.any_problem import term_of  # here, since it loads torch

        return self.for_term(term_of(problem, term))

    def for_term(self, term: TermSpec) -> UMBridge:
        """Return this simulator, after checking the model's name and sizes against the term."""
        models = self._ask("Info", "models")
        if self._model["name"] not in models:
            raise unknown_name("UM-Bridge model", self._model["name"], models)
        output_sizes = self._ask("OutputSizes", "outputSizes", self._model)
        self._check_count("inputs", self._input_sizes, term.input_labels)
        self._check_count("outputs", output_sizes, term.output_names)
        return self

    def __call__(self, z: np.ndarray) -> list[float]:
        """Evaluate the model at z (n_z,), and return its n_g outputs. A failed call raises a `SimulatorError`."""
        boundaries = np.cumsum(self._input_sizes)[:-1]
        inputs = [vector.tolist() for vector in np.split(np.asarray(z, dtype=float), boundaries)]
        ending.hold_signals()  # `_wait_in_queue` looks for them
        try:
            outputs = self._evaluate(inputs)
        except Lost as loss:
            try:  # a proxy drops every call while its server is down, which must not count against the point
                self._ask("Info", "models")
            except Unavailable as error:
                raise Lost(f"{loss} {error}", fatal=True) from error
            raise
        # JSON has no NaN, so a server may send null for it.
        return [np.nan if value is None else value for vector in outputs for value in vector]

    @cached_property
    def _input_sizes(self) -> list[int]:
        return self._ask("InputSizes", "inputSizes", self._model)

    def _check_count(self, kind: str, sizes: list[int], names: Sequence[str] | None) -> None:
        if names and sum(sizes) != len(names):
            raise InputError(f"{self!r} has {sum(sizes)} {kind}, but the problem has {len(names)}.")

    def _ask(self, route: str, key: str, body: Any = None) -> Any:
        """Return the field `key` of the answer to a question. No point is involved, so any fault is the set-up's."""
        url = f"{self._url}/{route}"
        request = _json_request(url, body)
        for _ in self._attempts():
            try:
                return _json_field(_send(request, _QUESTION_TIMEOUT_SECONDS), key, url)
            except (_NotAccepted, Lost) as error:
                cause = str(error)
            except SimulatorError as error:
                raise Unavailable(str(error)) from error
        raise self._unreachable(url, cause)

    def _evaluate(self, inputs: list[list[float]]) -> Any:
        """Return the model's output vectors for these input vectors."""
        url = f"{self._url}/Evaluate"
        request = _json_request(url, {**self._model, "input": inputs})
        for _ in self._attempts():
            try:
                return _json_field(self._send_in_queue(request), "output", url)
            except (_NotAccepted, Lost) as error:
                if isinstance(error, Lost) and ending.called_by_a_run():
                    raise  # a run counts the tries itself
                cause = str(error)
        raise self._unreachable(url, cause)

    def _attempts(self) -> Iterator[None]:
        """Yield once for the first try and once for each retry, after its pause."""
        pause = 0.0
        for _ in range(self._retries + 1):
            time.sleep(pause)
            ending.raise_if_stopping()
            yield
            pause = min(max(2 * pause, _FIRST_PAUSE_SECONDS), _LONGEST_PAUSE_SECONDS)

    def _unreachable(self, url: str, cause: str) -> Unavailable:
        return Unavailable(f"Cannot reach {url} in {self._retries + 1} tries: {cause}")

    def _send_in_queue(self, request: Request) -> bytes:
        """Return the answer to an evaluation.

        A thread sends it and goes on listening after a timeout, so that its ticket stays while the server is at work.
        """
        queue = ServerQueue(self._url)
        answer = Future[bytes]()

        def send() -> None:
            try:
                answer.set_result(_send(request, timeout=None))
            except Exception as error:
                answer.set_exception(error)
            queue.remove_up_to(ticket)

        with queue.joining() as ticket:
            threading.Thread(target=send, daemon=True).start()
        self._wait_in_queue(answer, queue, ticket)
        queue.remove_up_to(ticket)  # the thread may not have got that far yet
        return answer.result()

    def _wait_in_queue(self, answer: Future[bytes], queue: ServerQueue, ticket: str) -> None:
        """Wait for the answer, or raise if time runs out. The clock starts again whenever the queue moves."""
        calls_ahead = queue.ahead_of(ticket)
        last_move = time.monotonic()
        while not wait([answer], _POLL_SECONDS).done:
            ending.raise_if_stopping()
            still_ahead = queue.ahead_of(ticket)
            if still_ahead != calls_ahead:
                calls_ahead = still_ahead
                last_move = time.monotonic()
            if self._timeout is None:
                continue
            waited = time.monotonic() - last_move
            if not calls_ahead and waited > self._timeout:
                raise SimulatorError(f"{self._url}/Evaluate timed out after {self._timeout:g} s.")
            if waited > max(_MOST_BLOCKED_TIMEOUTS * self._timeout, _LEAST_BLOCKED_SECONDS):
                queue.remove_up_to(ticket)
                raise Unavailable(f"{self._url} is still busy with a call that was given up. Restart the server.")


def _json_request(url: str, body: Any) -> Request:
    """Return a POST of the body as JSON, or a GET if the body is None."""
    data = None if body is None else json.dumps(body).encode()
    return Request(url, data, headers={"Content-Type": "application/json"})


def _send(request: Request, timeout: float | None) -> bytes:
    """Return the body of the server's answer, or raise `_NotAccepted` or a fault."""
    try:
        with urlopen(request, timeout=timeout) as response:
            content = response.read(MAX_OUTPUT_BYTES)
            bytes_still_due = response.length
            if bytes_still_due and len(content) < MAX_OUTPUT_BYTES:
                raise HTTPException("the answer broke off")
            return content
    except HTTPError as error:
        body = error.read(_QUOTED_BYTES).decode(errors="replace").strip()
        if error.code in _BUSY_STATUSES:
            raise _NotAccepted(f"status {error.code}: {body}") from error
        message = f"{request.full_url} answered with status {error.code}: {body}"
        raise faults.of_http_status(error.code, body, message) from error
    except URLError as error:  # in connecting or sending
        raise _NotAccepted(str(error.reason)) from error
    except TimeoutError as error:
        raise Unavailable(f"{request.full_url} timed out after {timeout:g} s.") from error
    except (OSError, HTTPException) as error:
        raise Lost(f"The server at {request.full_url} went away during the call ({error}).") from error


def _json_field(content: bytes, key: str, url: str) -> Any:
    """Return one field of an answer. Servers spell NaN and infinity as their language does, and both become NaN."""
    try:
        return json.loads(_NON_FINITE_NUMBER.sub(b"NaN", content))[key]
    except (ValueError, KeyError, TypeError) as error:
        raise Unavailable(f"{url} did not answer as UM-Bridge does: {content[:300]!r}") from error
