"""The object service: everything that a front end may ask of the store."""

from collections.abc import AsyncGenerator, AsyncIterator
from contextlib import ExitStack, aclosing
from dataclasses import dataclass

from zigzag_codec import Buffer
from zigzag_coordinator.catalog import buckets, listing, objects, segments
from zigzag_coordinator.catalog.objects import PLACEMENTS_AT_ONCE, Choice, Guard, Located
from zigzag_coordinator.catalog.records import Attributes, Bucket, Extent, PlacedSegment, StoredObject
from zigzag_coordinator.catalog.transaction import Transaction
from zigzag_coordinator.cluster.cluster import Cluster
from zigzag_coordinator.objects import limits
from zigzag_coordinator.objects.compute import compute
from zigzag_coordinator.objects.digests import Digests
from zigzag_coordinator.objects.packer import SMALL_OBJECT_BYTES, Packer
from zigzag_coordinator.objects.reader import Reader
from zigzag_coordinator.objects.writer import Commit, T, Writer


@dataclass(frozen=True, slots=True)
class Download:
    """A read that has begun well. Close `rest`, or run it to its end."""

    stored: StoredObject
    span: range
    first: Buffer
    rest: AsyncGenerator[Buffer, None]


class ObjectService:
    def __init__(self, cluster: Cluster) -> None:
        self._cluster, self._catalog = cluster, cluster.catalog
        self.reader, self.writer = Reader(cluster), Writer(cluster)
        self._packer = Packer(self.writer)

    async def buckets(self) -> list[Bucket]:
        return await self._catalog.read(buckets.every)

    async def create_bucket(self, name: str) -> tuple[Bucket, bool]:
        """The bucket, and whether it is new."""
        limits.check_bucket_name(name)
        await self._require_writable()
        return await self._catalog.write(buckets.create, name)

    async def delete_bucket(self, name: str) -> None:
        limits.check_bucket_name(name)
        await self._require_writable()
        await self._catalog.write(buckets.delete, name)

    async def put(
        self,
        bucket: str,
        key: str,
        body: AsyncIterator[Buffer],
        *,
        size_hint: int | None,
        attributes: Attributes,
        digests: Digests,
        guard: Guard,
    ) -> StoredObject:
        """Store an object, and return once it is durable. `guard` is asked in the transaction that commits it."""
        limits.check_names(bucket, key)
        limits.check_attributes(attributes)
        if size_hint is None or size_hint > SMALL_OBJECT_BYTES:  # Spare the client an upload that is bound to fail.
            guard(await self._catalog.read(objects.find, bucket, key))

        def commit(tx: Transaction, extents: list[Extent]) -> StoredObject:
            etag, crc64 = digests.etag, digests.crc64
            return objects.put(tx, bucket, key, extents, etag=etag, crc64=crc64, attributes=attributes, guard=guard)

        return await self.store(body, size_hint, digests, commit)

    async def store(self, body: AsyncIterator[Buffer], size_hint: int | None, digests: Digests, commit: Commit[T]) -> T:
        """Write a body of any size the way that suits it."""
        head = bytearray()
        async for piece in body:
            head += piece
            if len(head) > SMALL_OBJECT_BYTES:
                return await self.writer.write(_chain(head, body), commit, size_hint=size_hint, digests=digests)
        await compute(len(head), digests.update, head)
        digests.verify()
        return await self._packer.write(head, commit)

    async def stat(self, bucket: str, key: str) -> StoredObject:
        limits.check_names(bucket, key)
        return await self._catalog.read(objects.get, bucket, key)

    async def get(self, bucket: str, key: str, choose: Choice) -> Download:
        """Begin to read the bytes that `choose` picks. They stay readable, whatever then happens to the object."""
        limits.check_names(bucket, key)
        with ExitStack() as stack:
            hold = stack.enter_context(self._cluster.run.holding())
            located = await self._catalog.read(objects.locate, bucket, key, choose)
            hold.segments = objects.segments_of(located.extents)
            pieces = self._read(located, stack.pop_all())
        return Download(located.stored, located.span, await anext(pieces, b""), pieces)

    async def delete(self, bucket: str, key: str, guard: Guard) -> None:
        limits.check_names(bucket, key)
        await self._require_writable()
        await self._catalog.write(objects.delete, bucket, key, guard)

    async def page(self, bucket: str, prefix: str, delimiter: str, after: str, limit: int) -> listing.Page:
        limits.check_bucket_name(bucket)
        return await self._catalog.read(listing.page, bucket, prefix, delimiter, after, min(limit, limits.MAX_PAGE))

    async def layout(self, bucket: str, key: str) -> list[tuple[Extent, PlacedSegment]]:
        limits.check_names(bucket, key)
        with self._cluster.run.holding():
            located = await self._catalog.read(objects.locate, bucket, key, lambda stored: range(stored.size))
            placements, ids = located.placements, objects.segments_of(located.extents)
            for start in range(len(placements), len(ids), PLACEMENTS_AT_ONCE):
                placements |= await self._catalog.read(segments.find, ids[start : start + PLACEMENTS_AT_ONCE])
        return [(extent, placements[extent.segment]) for extent in located.extents]

    async def _read(self, located: Located, hold: ExitStack) -> AsyncGenerator[Buffer, None]:
        with hold:
            async with aclosing(self.reader.read(located.extents, located.placements)) as pieces:
                async for piece in pieces:
                    yield piece

    async def _require_writable(self) -> None:
        await self._cluster.ready()
        self._cluster.require_current_catalog()


async def _chain(head: Buffer, body: AsyncIterator[Buffer]) -> AsyncIterator[Buffer]:
    yield head
    async for piece in body:
        yield piece
