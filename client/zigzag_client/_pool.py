"""A pool of transports with one connection each.

httpx's own pool polls every connection at the start and end of every request, and offers one idle connection to all
the requests that wait. With 16 requests in flight, that was nearly half of the client's CPU time.
"""

from collections.abc import Callable
from typing import Generic, TypeVar

import httpx

Transport = TypeVar("Transport")

# Idle connections expire before a server's usual five seconds, or a request could race with the server's close.
ONE_CONNECTION = httpx.Limits(max_connections=1, keepalive_expiry=4)


class Pool(Generic[Transport]):
    """Safe for threads, since each step is one operation on a list. It grows to the most requests ever in flight."""

    def __init__(self, make: Callable[[], Transport]) -> None:
        self._make = make
        self._idle: list[Transport] = []
        self.transports: list[Transport] = []

    def take(self) -> Transport:
        try:
            return self._idle.pop()  # The last one used is the likeliest to be still connected.
        except IndexError:
            transport = self._make()
            self.transports.append(transport)
            return transport

    def give_back(self, transport: Transport) -> None:
        self._idle.append(transport)
