"""Makes the workers of one coordinator answer as one process would.

The catalog brings each worker all the news within a tick or two, as it does another coordinator. But a client can't
choose its worker, so what one has answered must be known to the others at once. They are told before the reply goes
out, and each reads its inbox before it takes up a request.

Invariant: every message makes a worker forget its keys and buckets. One is lost only while others lie unread, so no
worker misses a revocation or a policy.
"""

import asyncio
import time
from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from typing import NoReturn

from zigzag_common.errors import ServiceError
from zigzag_common.protocol.messages import Heartbeat, Welcome, decode, encode
from zigzag_common.runtime.tasks import repeat
from zigzag_common.server.team import Worker
from zigzag_coordinator.cluster.admission import Admission, Refusal
from zigzag_coordinator.cluster.membership import Membership

_CATCH_UP_PATIENCE_S = 5  # Reads must go on if only commits are stuck.


@dataclass(frozen=True, slots=True)
class _News:
    at: float  # On the monotonic clock, which is the same for all of a machine's processes.
    changed: bool = False  # The catalog has something that the sender acts on already.
    heard: str | None = None  # A node that had been silent.
    admitted: tuple[str, str] | None = None  # A node, and its boot.
    refusals: dict[str, Refusal | None] = field(default_factory=dict)  # By the node's URL. None ends one.


class Siblings:
    """A coordinator that is one process has no `worker`, and then this does nothing."""

    def __init__(
        self,
        worker: Worker | None,
        forget: Callable[[], None],
        admission: Admission,
        membership: Membership,
        refresh: Callable[[], Awaitable[None]],
        heartbeat_interval_s: float,
    ) -> None:
        self.worker = worker
        self._forget, self._admission, self._membership = forget, admission, membership
        self._refresh, self._heartbeat_interval_s = refresh, heartbeat_interval_s
        self._is_behind = asyncio.Event()
        self._caught_up = asyncio.Event()  # Set once a refresh that began after the latest change has ended.
        self._caught_up.set()
        self._patient_until = 0.0

    @contextmanager
    def told(self) -> Iterator[None]:
        """Surrounds an admin's change. Even one that fails may have been committed."""
        try:
            yield
        finally:
            self._tell(_News(time.monotonic(), changed=True))

    def have_forget(self) -> None:
        self._tell(_News(time.monotonic()))

    async def heartbeat(self, beat: Heartbeat) -> Welcome:
        """Answer it, and pass on whatever is new. Of a node that goes on as before, nothing is."""
        standing, was_beating, refusal = self._view_of(beat)
        was_admitted = self._admission.is_admitted(beat)
        try:
            return await self._admission.heartbeat(beat)
        finally:
            new_standing, is_beating, new_refusal = self._view_of(beat)
            news = _News(
                time.monotonic(),
                changed=new_standing != standing,
                heard=beat.id if is_beating and not was_beating else None,
                admitted=(beat.id, beat.boot) if self._admission.is_admitted(beat) and not was_admitted else None,
                refusals={beat.url: new_refusal} if new_refusal != refusal else {},
            )
            if news.changed or news.heard or news.admitted or news.refusals:
                self._tell(news)

    async def catch_up(self, wait: bool) -> None:
        """Take in all that the others have told so far; and if we can `wait`, what they have put in the catalog."""
        self._read_inbox()
        if wait and not self._caught_up.is_set():
            with suppress(TimeoutError):
                async with asyncio.timeout(self._patient_until - time.monotonic()):
                    await self._caught_up.wait()

    async def listen(self) -> NoReturn:
        """Must run for as long as requests are served."""
        loop = asyncio.get_running_loop()
        if self.worker:
            loop.add_reader(self.worker.seat.inbox, self._read_inbox)
        try:
            await repeat("catch up", self._refresh_when_behind, 0)
        finally:
            if self.worker:
                loop.remove_reader(self.worker.seat.inbox)

    def _view_of(self, beat: Heartbeat) -> tuple[object, bool, Refusal | None]:
        node, refusal = self._membership.nodes.get(beat.id), self._admission.refusal_of(beat.url)
        if node is None:
            return None, False, refusal
        return (node.boot, node.dead), self._membership.is_beating(node), refusal

    def _tell(self, news: _News) -> None:
        if self.worker:
            self.worker.tell_others(encode(_News, news))

    def _read_inbox(self) -> None:
        for message in self.worker.take_messages() if self.worker else ():
            self._forget()
            news, now = decode(_News, message), time.monotonic()
            for url, refusal in news.refusals.items():
                self._admission.set_refusal(url, refusal)
            if news.admitted:
                self._admission.set_admitted(*news.admitted)
            if news.heard and now - news.at < self._heartbeat_interval_s:  # It may have lain in an empty seat's inbox.
                self._membership.heard(news.heard)
            if news.changed and not self._is_behind.is_set():
                self._caught_up, self._patient_until = asyncio.Event(), now + _CATCH_UP_PATIENCE_S
                self._is_behind.set()

    async def _refresh_when_behind(self) -> None:
        await self._is_behind.wait()
        self._is_behind.clear()
        caught_up = self._caught_up
        try:
            with suppress(ServiceError):  # The tick meets the same trouble, and reports it.
                await self._refresh()
        finally:
            caught_up.set()
