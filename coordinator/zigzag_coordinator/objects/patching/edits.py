"""One patch: what it reads of its object, what it stores, and how it commits.

A CRC is linear, so the whole object's follows from the old one, the new bytes and the bytes that they replace: nothing
else is read. Only an encrypted object also needs the rest of the packets at both ends, which are encrypted anew.

Invariant: a patch commits only if the bytes that it has read are still the object's.
"""

from collections.abc import AsyncIterator
from contextlib import aclosing
from dataclasses import dataclass, field, replace

from awscrt.checksums import combine_crc64nvme
from xxhash import xxh3_128_hexdigest

from zigzag_codec import Buffer
from zigzag_common.errors import EntityTooLargeError
from zigzag_coordinator.catalog.engine.transaction import Transaction
from zigzag_coordinator.catalog.namespace import contents, objects
from zigzag_coordinator.catalog.namespace.objects import Choice, Guard
from zigzag_coordinator.catalog.namespace.packets import OVERHEAD_BYTES, Layout
from zigzag_coordinator.catalog.records import Extent, ObjectName, StoredObject
from zigzag_coordinator.errors import InvalidRangeError, SlowDownError
from zigzag_coordinator.objects import limits
from zigzag_coordinator.objects.compute import compute
from zigzag_coordinator.objects.digests import Digests
from zigzag_coordinator.objects.encryption.cipher import Encryptor, encrypted
from zigzag_coordinator.objects.service import Download, ObjectService


@dataclass(frozen=True, slots=True)
class Patch:
    """What a client asks for."""

    name: ObjectName
    offset: int | None  # None for the end.
    digests: Digests  # Of the new bytes.
    guard: Guard
    customer_key: bytes | None = field(default=None, repr=False)

    def place_in(self, current: StoredObject) -> int:
        """Where the new bytes would go in this version."""
        self.guard(current)
        if self.offset is not None and self.offset > current.size:
            raise InvalidRangeError(current.size)
        return current.size if self.offset is None else self.offset


@dataclass(frozen=True, slots=True)
class Patched:
    stored: StoredObject
    offset: int  # Where the new bytes begin.


class OverlapError(SlowDownError):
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


class Edit:
    """One try at a patch of a plain object."""

    def __init__(self, service: ObjectService, patch: Patch, seen: StoredObject) -> None:
        self._service, self._patch, self._seen = service, patch, seen
        self._length = 0  # Of the new bytes.
        self._etag, self._extents, self._replaced = "", list[Extent](), Digests()  # Of what it has read.

    async def stored_form(self, body: AsyncIterator[Buffer]) -> AsyncIterator[Buffer]:
        """What to write for the new bytes. It must have ended before the commit."""
        async for piece in body:
            self._length += len(piece)
            yield piece
        if self._patch.offset is not None:
            download = await self._read(self._overwritten)
            async with aclosing(download.rest):
                async for piece in download.pieces():
                    await compute(len(piece), self._replaced.update, piece)

    def stored_size(self, length: int | None) -> int | None:
        """Of its `stored_form`, if that can be known."""
        return length

    def commit(self, tx: Transaction, parts: list[Extent]) -> Patched:
        (bucket, key), digests, length = self._patch.name, self._patch.digests, self._length
        old = objects.claim_existing(tx, bucket, key)
        offset = self._patch.place_in(old)
        if not length:
            return Patched(old, offset)
        if offset + length > limits.MAX_OBJECT_BYTES:
            raise EntityTooLargeError(f"An object may have {limits.MAX_OBJECT_BYTES:,} bytes.")
        self._require_same_key(old)
        positions, size = self._positions(offset), max(old.size, offset + length)
        # A fold changes the extents and not the ETag; a patch elsewhere, the ETag and not these extents.
        if old.etag != self._etag and self._extents != contents.read(
            tx.connection, old.content, positions.start, positions.stop
        ):
            raise OverlapError
        stored = replace(
            old,
            size=size,
            etag=f"{xxh3_128_hexdigest(f'{old.etag} {offset} {digests.etag}'.encode())}-1",
            crc64=patched_crc64(old.crc64, old.size, offset, length, digests.crc64, self._replaced.crc64),
            modified_at=tx.now,
            checksum=None,  # Only a CRC can be brought up to date without reading everything.
            part_count=None,
            encryption=old.encryption and old.encryption._replace(content_size=Layout.of(old).content_size(size)),
        )
        return Patched(objects.patch(tx, bucket, old, stored, positions.start, parts), offset)

    def _positions(self, offset: int) -> range:
        """Those of the content that it may replace."""
        return range(offset, offset + self._length)

    def _overwritten(self, current: StoredObject) -> range:
        offset = self._patch.place_in(current)
        return range(offset, min(current.size, offset + self._length))

    def _require_same_key(self, current: StoredObject) -> None:
        if current.envelope != self._seen.envelope:
            raise OverlapError

    async def _read(self, choose: Choice) -> Download:
        def choose_if_same(current: StoredObject) -> range:
            self._require_same_key(current)
            return choose(current)

        download = await self._service.get(*self._patch.name, choose_if_same, None, self._patch.customer_key)
        self._etag, self._extents = download.stored.etag, download.extents
        return download


class EncryptedEdit(Edit):
    """It writes whole packets: the old bytes before the new ones, those, and the old bytes after them."""

    def __init__(self, service: ObjectService, patch: Patch, seen: StoredObject, data_key: bytes) -> None:
        super().__init__(service, patch, seen)
        self._data_key, self._layout, self._offset = data_key, Layout.of(seen), patch.place_in(seen)
        self._first = self._layout.at(self._offset)

    def stored_form(self, body: AsyncIterator[Buffer]) -> AsyncIterator[Buffer]:
        return encrypted(self._with_edges(body), Encryptor(self._data_key, self._layout, self._first.start))

    def stored_size(self, length: int | None) -> int | None:
        if not length:
            return None
        end = self._offset + length
        end = max(end, min(self._seen.size, self._layout.at(end - 1).end))
        return self._layout.content_size(end) - self._first.position

    def _positions(self, offset: int) -> range:
        if offset != self._offset:  # Another append came first.
            raise OverlapError
        last = self._layout.at(offset + self._length - 1)
        return range(self._first.position, last.position + last.room + OVERHEAD_BYTES)

    async def _with_edges(self, body: AsyncIterator[Buffer]) -> AsyncIterator[Buffer]:
        download = await self._read(lambda current: self._from_first(current, self._offset))
        yield (before := b"".join([piece async for piece in download.pieces()]))
        async for piece in body:
            self._length += len(piece)
            yield piece
        if self._length:
            yield await self._read_replaced(before)

    async def _read_replaced(self, before: bytes) -> bytes:
        """Returns the bytes after the new ones. Those `before` them are read again, as they may have changed."""
        end = self._offset + self._length
        download = await self._read(lambda current: self._from_first(current, self._layout.at(end - 1).end))
        position, head, tail = self._first.start, bytearray(), bytearray()
        async with aclosing(download.rest):
            async for piece in download.pieces():
                first, last, view = max(0, self._offset - position), max(0, end - position), memoryview(piece)
                head += view[:first]
                await compute(len(piece), self._replaced.update, view[first:last])
                tail += view[last:]
                position += len(piece)
        if head != before:
            raise OverlapError
        return bytes(tail)

    def _from_first(self, current: StoredObject, end: int) -> range:
        if self._patch.place_in(current) != self._offset:
            raise OverlapError
        return range(self._first.start, min(current.size, end))
