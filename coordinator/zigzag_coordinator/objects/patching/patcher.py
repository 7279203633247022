"""Carries patches out. The new bytes are stored like any small object, and spliced in by the catalog."""

import asyncio
import random
from collections import defaultdict
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, nullcontext, suppress

from zigzag_codec import Buffer
from zigzag_common.runtime.range_turns import RangeTurns
from zigzag_coordinator.catalog.namespace.packets import PACKET_BYTES
from zigzag_coordinator.catalog.records import StoredObject
from zigzag_coordinator.objects import limits
from zigzag_coordinator.objects.compute import compute
from zigzag_coordinator.objects.digests import Digests
from zigzag_coordinator.objects.encryption.keychain import Keychain
from zigzag_coordinator.objects.patching.edits import Edit, EncryptedEdit, OverlapError, Patch, Patched
from zigzag_coordinator.objects.service import ObjectService
from zigzag_coordinator.objects.writing.packer import SMALL_OBJECT_BYTES, Packer
from zigzag_coordinator.objects.writing.writer import Writer, chain, once, take_head

_ATTEMPTS = 8
_FIRST_PAUSE_S = 0.01


class Patcher:
    def __init__(
        self,
        service: ObjectService,
        keychain: Keychain,
        writer: Writer,
        packer: Packer,
        among_workers: RangeTurns | None,
    ) -> None:
        self._service, self._keychain = service, keychain
        self._writer, self._packer, self._among_workers = writer, packer, among_workers
        self._running = defaultdict[tuple[str, str], dict[asyncio.Event, range]](dict)

    async def patch(self, patch: Patch, body: AsyncIterator[Buffer], size_hint: int | None) -> Patched:
        """The patch's guard is asked again in the committing transaction."""
        names, digests = [patch.name], patch.digests
        edit = await self._begin(patch, seen := await self._service.stat(*patch.name))
        if size_hint and size_hint > SMALL_OBJECT_BYTES:
            await self._service.foresee(patch.name.bucket, seen, max(seen.size, patch.place_in(seen) + size_hint))
        head, ended = await take_head(body, SMALL_OBJECT_BYTES)
        if not ended:
            whole = chain(head, body)
            stored_form = edit.stored_form(_digested(whole, digests) if seen.encryption else whole)
            return await self._writer.write(
                stored_form,
                edit.commit,
                size_hint=edit.stored_size(size_hint),
                digests=None if seen.encryption else digests,
                names=names,
            )

        await compute(len(head), digests.update, head)
        digests.verify()
        async with self._turn(patch.name, _contested(patch, seen, len(head))):
            for attempt in range(_ATTEMPTS):  # Another coordinator, or a PUT, can still come between.
                if attempt or seen.encryption:  # Its end may have moved while it waited.
                    edit = await self._begin(patch, await self._service.stat(*patch.name))
                with suppress(OverlapError):
                    data = b"".join([piece async for piece in edit.stored_form(once(head))])
                    return await self._packer.write(data, edit.commit, names)
                await asyncio.sleep(random.uniform(0, _FIRST_PAUSE_S * 2**attempt))  # Or the same rival wins again.
        raise OverlapError

    async def _begin(self, patch: Patch, seen: StoredObject) -> Edit:
        """Spares the client an upload that is bound to fail."""
        patch.place_in(seen)
        if data_key := await self._keychain.open(seen.envelope, patch.customer_key):
            return EncryptedEdit(self._service, patch, seen, data_key)
        return Edit(self._service, patch, seen)

    @asynccontextmanager
    async def _turn(self, name: tuple[str, str], span: range) -> AsyncIterator[None]:
        """Patches of the same bytes go in the order of their arrival. Others go side by side."""
        running, done = self._running[name], asyncio.Event()
        earlier = [
            event for event, other in running.items() if max(span.start, other.start) < min(span.stop, other.stop)
        ]
        running[done] = span
        try:
            for event in earlier:
                await event.wait()
            async with self._among_workers.taking(str(name), span) if self._among_workers and span else nullcontext():
                yield
        finally:
            done.set()
            del running[done]
            if not running:
                del self._running[name]


def _contested(patch: Patch, seen: StoredObject, length: int) -> range:
    """The bytes for which it takes its turn. Encrypted ones also meet when they share a packet, as all appends do."""
    if not seen.encryption:
        return range(0) if patch.offset is None else range(patch.offset, patch.offset + length)
    if patch.offset is None:
        return range(seen.size, limits.MAX_OBJECT_BYTES)
    return range(patch.offset, patch.offset + length + PACKET_BYTES)


async def _digested(body: AsyncIterator[Buffer], digests: Digests) -> AsyncIterator[Buffer]:
    """The same body. It ends normally only once it is verified."""
    async for piece in body:
        await compute(len(piece), digests.update, piece)
        yield piece
    digests.verify()
