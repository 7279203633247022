"""Overwrites part of an object, or appends to it.

The new bytes are stored like any small object and spliced in by the catalog. A CRC is linear, so the whole object's
follows from the old one, the new bytes and the bytes that they replace: nothing else is read.

Invariant: a patch commits only if the bytes that it replaces are still those whose CRC it took.
"""

import asyncio
from collections import defaultdict
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import aclosing, asynccontextmanager, nullcontext, suppress
from dataclasses import dataclass, replace

from awscrt.checksums import combine_crc64nvme
from xxhash import xxh3_128_hexdigest

from zigzag_codec import Buffer
from zigzag_common.errors import EntityTooLargeError
from zigzag_common.runtime.range_turns import RangeTurns
from zigzag_coordinator.catalog.catalog import Catalog
from zigzag_coordinator.catalog.engine.transaction import Transaction
from zigzag_coordinator.catalog.namespace import contents, objects
from zigzag_coordinator.catalog.namespace.objects import Guard
from zigzag_coordinator.catalog.records import Extent, ObjectName, StoredObject
from zigzag_coordinator.cluster.own_run import Run
from zigzag_coordinator.errors import InvalidRangeError, SlowDownError
from zigzag_coordinator.objects import limits
from zigzag_coordinator.objects.compute import compute
from zigzag_coordinator.objects.digests import Digests
from zigzag_coordinator.objects.reading.reader import Reader
from zigzag_coordinator.objects.writing.packer import SMALL_OBJECT_BYTES, Packer
from zigzag_coordinator.objects.writing.writer import Writer, chain, take_head

_ATTEMPTS = 8


@dataclass(frozen=True, slots=True)
class Patched:
    stored: StoredObject
    offset: int  # Where the new bytes begin.


@dataclass(frozen=True, slots=True)
class _Replaced:
    """The bytes that a patch overwrites, as they were read."""

    etag: str
    extents: list[Extent]
    crc64: int


class _OverlapError(SlowDownError):
    def __init__(self) -> None:
        super().__init__("Other writers kept changing the same bytes, so nothing was stored. Try again.")


def patched_crc64(old: int, size: int, offset: int, length: int, new_bytes: int, replaced_bytes: int) -> int:
    """The CRC of an object of `size` bytes after a patch, from the CRCs of its new and its replaced bytes."""

    def shifted(crc64: int, by: int) -> int:
        return combine_crc64nvme(crc64, 0, by) if by else crc64

    if offset + length <= size:
        return old ^ shifted(new_bytes ^ replaced_bytes, size - offset - length)
    # `old ^ replaced_bytes` is the CRC of what comes before the patch, already shifted past the replaced bytes.
    return shifted(old ^ replaced_bytes, offset + length - size) ^ new_bytes


class Patcher:
    def __init__(
        self,
        catalog: Catalog,
        run: Run,
        reader: Reader,
        writer: Writer,
        packer: Packer,
        among_workers: RangeTurns | None,
    ) -> None:
        self._catalog, self._run, self._reader = catalog, run, reader
        self._writer, self._packer, self._among_workers = writer, packer, among_workers
        self._running = defaultdict[tuple[str, str], dict[asyncio.Event, range]](dict)

    async def patch(
        self,
        bucket: str,
        key: str,
        body: AsyncIterator[Buffer],
        *,
        offset: int | None,
        size_hint: int | None,
        digests: Digests,
        guard: Guard,
    ) -> Patched:
        """Write `body` at `offset`, or at the end if that is None. `guard` is asked in the committing transaction."""
        limits.check_names(bucket, key)
        names = [ObjectName(bucket, key)]
        edit = _Edit(self._catalog, self._run, self._reader, bucket, key, offset, digests, guard)
        if size_hint is None or size_hint > SMALL_OBJECT_BYTES:  # Spare the client an upload that is bound to fail.
            edit.check(await self._catalog.look_up(objects.get, bucket, key))
        head, ended = await take_head(body, SMALL_OBJECT_BYTES)
        if not ended:
            stream = _then(chain(head, body), edit.read_replaced)
            return await self._writer.write(stream, edit.commit, size_hint=size_hint, digests=digests, names=names)

        await compute(len(head), digests.update, head)
        digests.verify()
        async with self._turn((bucket, key), range(0) if offset is None else range(offset, offset + len(head))):
            for _ in range(_ATTEMPTS):  # Another coordinator, or a PUT, can still come between.
                await edit.read_replaced(len(head))
                with suppress(_OverlapError):
                    return await self._packer.write(head, edit.commit, names)
        raise _OverlapError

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


class _Edit:
    def __init__(
        self,
        catalog: Catalog,
        run: Run,
        reader: Reader,
        bucket: str,
        key: str,
        offset: int | None,
        digests: Digests,
        guard: Guard,
    ) -> None:
        self._catalog, self._run, self._reader, self._bucket, self._key = catalog, run, reader, bucket, key
        self._offset, self._digests, self._guard = offset, digests, guard
        self._replaced = _Replaced("", [], 0)

    def check(self, current: StoredObject) -> int:
        """Where the new bytes would go in this version."""
        self._guard(current)
        if self._offset is not None and self._offset > current.size:
            raise InvalidRangeError(current.size)
        return current.size if self._offset is None else self._offset

    async def read_replaced(self, length: int) -> None:
        if self._offset is None:
            return

        def choose(current: StoredObject) -> range:
            offset = self.check(current)
            return range(offset, min(current.size, offset + length))

        digests = Digests()
        with self._run.holding() as hold:
            located = await self._catalog.look_up(objects.locate, self._bucket, self._key, choose)
            hold.segments = objects.segments_of(located.extents)
            async with aclosing(self._reader.read(located.extents, located.placements)) as pieces:
                async for piece in pieces:
                    await compute(len(piece), digests.update, piece)
        self._replaced = _Replaced(located.stored.etag, located.extents, digests.crc64)

    def commit(self, tx: Transaction, parts: list[Extent]) -> Patched:
        old = objects.claim_existing(tx, self._bucket, self._key)
        offset, length, replaced = self.check(old), sum(extent.length for extent in parts), self._replaced
        if not length:
            return Patched(old, offset)
        if offset + length > limits.MAX_OBJECT_BYTES:
            raise EntityTooLargeError(f"An object may have {limits.MAX_OBJECT_BYTES:,} bytes.")
        # A fold changes the extents and not the ETag; a patch elsewhere, the ETag and not these extents.
        if (
            old.etag != replaced.etag
            and contents.read(tx.connection, old.content, offset, offset + length) != replaced.extents
        ):
            raise _OverlapError
        stored = replace(
            old,
            size=max(old.size, offset + length),
            etag=f"{xxh3_128_hexdigest(f'{old.etag} {offset} {self._digests.etag}'.encode())}-1",
            crc64=patched_crc64(old.crc64, old.size, offset, length, self._digests.crc64, replaced.crc64),
            modified_at=tx.now,
            checksum=None,  # Only a CRC can be brought up to date without reading everything.
            part_count=None,
        )
        return Patched(objects.patch(tx, self._bucket, old, stored, offset, parts), offset)


async def _then(body: AsyncIterator[Buffer], at_end: Callable[[int], Awaitable[None]]) -> AsyncIterator[Buffer]:
    """The same body. Once it has ended, and before that is known downstream, `at_end` is given its length."""
    length = 0
    async for piece in body:
        length += len(piece)
        yield piece
    await at_end(length)
