"""Sending a call until it is answered: fail-over, back-off, and what is safe to send twice.

A call makes a round of the endpoints, starting at the one that answered last, and then up to `retries` more rounds
with a pause before each. A write that fails after a reply was lost raises `OutcomeUnknownError`, whatever the later
attempts said: a failed condition, above all, may be the work of the call's own first attempt.
"""

import random
from collections.abc import Mapping
from dataclasses import dataclass, field

import httpx

from zigzag_client import _wire as wire
from zigzag_client._drivers import Driver, Reply, RequestBody
from zigzag_client._errors import (
    ChecksumError,
    InvalidRequestError,
    MasterKeyUnavailableError,
    OutcomeUnknownError,
    TransportError,
    UnavailableError,
    ZigzagError,
)
from zigzag_client._settings import Settings
from zigzag_client._upload import Upload

_FIRST_PAUSE_S = 0.2
_LONGEST_PAUSE_S = 30.0
_LONGEST_ERROR_BODY_BYTES = 1 << 16
_NEVER_SENT = (httpx.ConnectError, httpx.ConnectTimeout, httpx.PoolTimeout)


@dataclass(frozen=True)
class Call:
    method: str
    target: str  # The path and query, already percent-encoded.
    headers: Mapping[str, str] = field(default_factory=dict)
    body: Upload | None = None
    repeatable: bool = True  # Whether carrying it out twice is harmless.
    patience_s: float = 0.0  # How long its reply may take, if that is more than the client's timeout.


@dataclass(frozen=True)
class Failure:
    """An attempt that is worth repeating."""

    error: ZigzagError
    retry_after_s: float = 0.0
    may_have_arrived: bool = False


def pause_s(rounds_failed: int, retry_after_s: float) -> float:
    # Jitter, so that clients which failed together don't come back together.
    back_off_s = _FIRST_PAUSE_S * 2.0 ** min(rounds_failed - 1, 16) * random.uniform(0.5, 1)
    return min(max(back_off_s, retry_after_s), _LONGEST_PAUSE_S)


def transport_failure(endpoint: str, cause: httpx.TransportError) -> Failure:
    never_sent = isinstance(cause, _NEVER_SENT)
    what = f"Can't connect to {endpoint}" if never_sent else f"The connection to {endpoint} failed"
    why = "timed out" if isinstance(cause, httpx.TimeoutException) else str(cause).rstrip(".") or "it was closed"
    if isinstance(cause, httpx.PoolTimeout):
        why = "all of this client's connections stayed busy"
    error = TransportError(f"{what}: {why}.")
    error.__cause__ = cause
    return Failure(error, may_have_arrived=not never_sent)


class Attempts:
    """One call's way through the endpoints."""

    def __init__(self, settings: Settings, driver: Driver, endpoint: str) -> None:
        self._settings, self._driver = settings, driver
        self.endpoint = endpoint
        self.reset()

    def reset(self) -> None:
        self._failures = 0
        self._pause_may_help = False
        self._most_telling: Failure | None = None

    async def move_on(self, failure: Failure) -> None:
        """Get ready for the next attempt, or raise if there is to be none."""
        # One coordinator's "these nodes are down" says more than another's refused connection.
        if self._most_telling is None or failure.error.status or not self._most_telling.error.status:
            self._most_telling = failure
        endpoints = self._settings.endpoints
        self._failures += 1
        rounds_failed, tried_this_round = divmod(self._failures, len(endpoints))
        # Another coordinator may have the master key, but only a person can give it to one that lacks it.
        self._pause_may_help |= not isinstance(failure.error, MasterKeyUnavailableError)
        if rounds_failed > (self._settings.retries if self._pause_may_help else 0):
            raise self._most_telling.error
        if tried_this_round == 0:
            await self._driver.sleep(pause_s(rounds_failed, self._most_telling.retry_after_s))
        self.endpoint = endpoints[(endpoints.index(self.endpoint) + 1) % len(endpoints)]


class Session:
    def __init__(self, settings: Settings, driver: Driver) -> None:
        self.driver = driver
        self._settings = settings
        self._endpoint = settings.endpoints[0]

    def new_attempts(self) -> Attempts:
        return Attempts(self._settings, self.driver, self._endpoint)

    async def fetch(self, call: Call) -> tuple[Reply, bytes]:
        """The successful reply, closed, and its body."""
        return await self._send(call, self.new_attempts(), streamed=False)

    async def open(self, call: Call, attempts: Attempts) -> Reply:
        """The successful reply, with its body still to be read."""
        reply, _ = await self._send(call, attempts, streamed=True)
        return reply

    async def _send(self, call: Call, attempts: Attempts, *, streamed: bool) -> tuple[Reply, bytes]:
        is_write = call.method not in ("GET", "HEAD")
        lost_reply: ZigzagError | None = None
        try:
            while isinstance(outcome := await self._attempt(call, attempts.endpoint, streamed), Failure):
                if is_write and outcome.may_have_arrived and (call.body is None or call.body.sent_whole):
                    lost_reply = outcome.error
                    if not call.repeatable:
                        raise lost_reply
                if call.body is not None:
                    if not call.body.can_rewind:
                        raise outcome.error
                    call.body.rewind()
                await attempts.move_on(outcome)
        except ZigzagError as error:
            if lost_reply is None:
                raise
            retried = "" if error is lost_reply else f" A retry then failed: {error}"
            raise OutcomeUnknownError(f"The write may or may not have taken effect. {lost_reply}{retried}") from error
        return outcome

    async def _attempt(self, call: Call, endpoint: str, streamed: bool) -> tuple[Reply, bytes] | Failure:
        request = self._build_request(call, endpoint)
        try:
            reply = await self.driver.send(request)
            if httpx.codes.is_success(reply.status):
                content = b"" if streamed else await _read_and_close(reply)
                self._endpoint = endpoint
                return reply, content
            content = await _read_and_close(reply, _LONGEST_ERROR_BODY_BYTES)
        except httpx.TransportError as cause:
            return transport_failure(endpoint, cause)
        error = wire.parse_error(request, reply.status, reply.headers, content)
        if isinstance(error, TransportError | UnavailableError | ChecksumError):
            # A proxy can't know what became of the request, nor can a coordinator that lost its catalog mid-commit.
            in_doubt = reply.status >= 500 and error.code in (None, "CatalogUnavailable")
            return Failure(error, wire.parse_retry_after_s(reply.headers), may_have_arrived=in_doubt)
        self._endpoint = endpoint
        raise error

    def _build_request(self, call: Call, endpoint: str) -> httpx.Request:
        try:
            url = httpx.URL(endpoint + call.target)
        except httpx.InvalidURL as error:
            raise InvalidRequestError(f"The request can't be sent: {error}.") from error
        headers = {
            "host": url.netloc.decode(),
            "authorization": self._settings.authorization,
            "accept-encoding": "identity",  # Lengths, ranges and checksums are of the stored bytes.
            **call.headers,
            **(call.body.headers if call.body else {}),
        }
        timeouts = self._settings.timeout.as_dict()
        timeouts["read"] = max(timeouts["read"] or 0, call.patience_s)
        return httpx.Request(
            call.method,
            url,
            headers=httpx.Headers(headers, encoding="utf-8"),
            stream=RequestBody(call.body.next_piece) if call.body else None,
            extensions={"timeout": timeouts},
        )


async def _read_and_close(reply: Reply, limit_bytes: float = float("inf")) -> bytes:
    content = bytearray()
    try:
        while len(content) < limit_bytes and (piece := await reply.next_piece()):
            content += piece
    finally:
        await reply.close()
    return bytes(content)
