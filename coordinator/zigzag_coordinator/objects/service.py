"""The object service: it stores, finds, reads and deletes objects, for every front end."""

import asyncio
import time
from collections.abc import AsyncGenerator, AsyncIterator, Callable, Sequence
from contextlib import ExitStack, aclosing
from dataclasses import dataclass
from functools import partial

from zigzag_codec import Buffer
from zigzag_common.errors import ServiceError
from zigzag_coordinator.catalog.catalog import Catalog
from zigzag_coordinator.catalog.coordination.ledgers import Usage
from zigzag_coordinator.catalog.engine.transaction import Transaction
from zigzag_coordinator.catalog.namespace import (
    deletions,
    listing,
    lock_rules,
    objects,
    packets,
    quotas,
)
from zigzag_coordinator.catalog.namespace.deletions import Deletion
from zigzag_coordinator.catalog.namespace.objects import PLACEMENTS_AT_ONCE, Choice, Guard, Located
from zigzag_coordinator.catalog.namespace.packets import Layout
from zigzag_coordinator.catalog.placement import segments
from zigzag_coordinator.catalog.records import (
    Attributes,
    Extent,
    ObjectName,
    Part,
    PlacedSegment,
    StoredObject,
    Version,
)
from zigzag_coordinator.catalog.safeguards import UNLOCKED, Lock, Protection
from zigzag_coordinator.cluster.editor import Editor
from zigzag_coordinator.cluster.own_run import Run
from zigzag_coordinator.objects import limits
from zigzag_coordinator.objects.buckets import Buckets
from zigzag_coordinator.objects.compute import compute
from zigzag_coordinator.objects.digests import Digests
from zigzag_coordinator.objects.encryption.cipher import Encryptor, decrypted, encrypted
from zigzag_coordinator.objects.encryption.keychain import AS_THE_BUCKET_SAYS, Keychain, Secrecy
from zigzag_coordinator.objects.reading.reader import Reader
from zigzag_coordinator.objects.writing.packer import MIDDLING_OBJECT_BYTES, SMALL_OBJECT_BYTES, Packer
from zigzag_coordinator.objects.writing.writer import Commit, T, Writer, chain, take_head

_MIDDLING_ALONE = 4  # Uploads at once. Among so few, gathering a body for a pack would cost a copy and save nothing.


@dataclass(frozen=True, slots=True)
class Download:
    """A read that has begun well. Close `rest`, or run it to its end."""

    stored: StoredObject
    span: range
    first: Buffer
    rest: AsyncGenerator[Buffer, None]
    extents: list[Extent]

    def pieces(self) -> AsyncIterator[Buffer]:
        return chain(self.first, self.rest)


class ObjectService:
    def __init__(
        self,
        catalog: Catalog,
        editor: Editor,
        run: Run,
        buckets: Buckets,
        keychain: Keychain,
        reader: Reader,
        writer: Writer,
        small_packer: Packer,
        middling_packer: Packer,
    ) -> None:
        self._catalog, self._editor, self._run = catalog, editor, run
        self._buckets, self._keychain, self._reader, self._writer = buckets, keychain, reader, writer
        self._small_packer, self._middling_packer = small_packer, middling_packer
        self._alone = asyncio.Semaphore(_MIDDLING_ALONE)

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
        lock: Lock = UNLOCKED,
        secrecy: Secrecy = AS_THE_BUCKET_SAYS,
    ) -> StoredObject:
        """Store an object, and return once it is durable. `guard` is asked in the transaction that commits it."""
        limits.check_names(bucket, key)
        limits.check_attributes(attributes)
        await self.check_lock(bucket, lock)
        if size_hint is None or size_hint > SMALL_OBJECT_BYTES:  # Spare the client an upload that is bound to fail.
            guard(current := await self._catalog.look_up(objects.find, bucket, key))
            await self.foresee(bucket, current, size_hint or 0)
        data_key = await self._buckets.new_data_key(bucket, secrecy)

        def commit(tx: Transaction, extents: list[Extent]) -> StoredObject:
            etag, crc64, checksum = digests.etag, digests.crc64, digests.checksum
            return objects.put(
                tx,
                bucket,
                key,
                extents,
                etag=etag,
                crc64=crc64,
                checksum=checksum,
                attributes=attributes,
                guard=guard,
                lock=lock,
                envelope=data_key.envelope if data_key else None,
            )

        encryptor = Encryptor(data_key.secret, Layout()) if data_key else None
        return await self.store(body, size_hint, digests, commit, [ObjectName(bucket, key)], encryptor)

    async def foresee(self, bucket: str, current: StoredObject | None, size: int) -> None:
        """Raise if a new version of this size is bound to pass the quota."""

        def growth(protection: Protection) -> Usage:
            is_unknown = protection.versioning == "suspended"  # It might replace a past version.
            return Usage() if is_unknown else quotas.growth(protection, current, size)

        await self._buckets.foresee(bucket, growth)

    async def check_lock(self, bucket: str, lock: Lock) -> None:
        """Of a version that is yet to be written."""
        if lock != UNLOCKED:
            lock_rules.require_locking(bucket, (await self._buckets.get(bucket)).protection)
            lock_rules.check_retention(lock.retention, time.time())

    async def store(
        self,
        body: AsyncIterator[Buffer],
        size_hint: int | None,
        digests: Digests,
        commit: Commit[T],
        names: Sequence[ObjectName] = (),
        encryptor: Encryptor | None = None,
    ) -> T:
        """Write a body of any size. `names` are the objects that `commit` changes."""
        if encryptor is None:
            return await self._write(body, size_hint, digests, commit, names)
        # First of all, so that no plain byte reaches a temporary file.
        stored_size = size_hint and packets.stored_bytes(size_hint)
        return await self._write(encrypted(body, encryptor, digests), stored_size, None, commit, names)

    async def _write(
        self,
        body: AsyncIterator[Buffer],
        size_hint: int | None,
        digests: Digests | None,
        commit: Commit[T],
        names: Sequence[ObjectName],
    ) -> T:
        """The way that suits its size."""

        async def write_alone(pieces: AsyncIterator[Buffer]) -> T:
            return await self._writer.write(pieces, commit, size_hint=size_hint, digests=digests, names=names)

        async def pack(packer: Packer, most_bytes: int) -> T:
            head, ended = await take_head(body, most_bytes)
            if not ended:
                whole = chain(head, body)
                del head  # Or it would stay in memory for as long as the commit waits.
                return await write_alone(whole)
            if digests:
                await compute(len(head), digests.update, head)
                digests.verify()
            return await packer.write(head, commit, names)

        if size_hint is None or not SMALL_OBJECT_BYTES < size_hint <= MIDDLING_OBJECT_BYTES:
            return await pack(self._small_packer, SMALL_OBJECT_BYTES)
        if not self._alone.locked():
            async with self._alone:
                return await write_alone(body)
        async with self._writer.spare_memory(size_hint) as has_memory:
            if has_memory:
                return await pack(self._middling_packer, size_hint)
        async with aclosing(self._writer.intake.spool(body)) as spooled:
            return await write_alone(spooled)

    async def stat(self, bucket: str, key: str, version_id: str | None = None) -> StoredObject:
        limits.check_names(bucket, key, version_id)
        return await self._catalog.look_up(objects.get, bucket, key, version_id)

    async def parts(
        self, bucket: str, key: str, after: int, limit: int, version_id: str | None = None
    ) -> tuple[StoredObject, list[Part]]:
        """An object, and some of the parts that it was put together from."""
        limits.check_names(bucket, key, version_id)
        limit = min(limit, limits.MAX_PAGE)
        return await self._catalog.read(objects.get_with_parts, bucket, key, after, limit, version_id)

    async def get(
        self, bucket: str, key: str, choose: Choice, version_id: str | None = None, customer_key: bytes | None = None
    ) -> Download:
        """Begin to read the bytes that `choose` picks. They stay readable, whatever then happens to the object."""
        limits.check_names(bucket, key, version_id)
        with ExitStack() as stack:
            hold = stack.enter_context(self._run.holding())
            located = await self._catalog.look_up(objects.locate, bucket, key, choose, version_id)
            hold.segments = objects.segments_of(located.extents)
            data_key = await self._keychain.open(located.stored.envelope, customer_key)
            pieces = self._read(located, stack.pop_all())
        if data_key:
            pieces = decrypted(pieces, data_key, located.stored, located.span)
        return Download(located.stored, located.span, await anext(pieces, b""), pieces, located.extents)

    async def delete(self, bucket: str, deletion: Deletion) -> Version | None:
        """Returns the version that it removed by its id, or the delete marker that it added."""
        limits.check_names(bucket, deletion.key, deletion.version_id)
        return await self._editor.edit([ObjectName(bucket, deletion.key)], deletions.delete, bucket, deletion)

    async def delete_many(self, bucket: str, wanted: Sequence[Deletion]) -> list[Version | ServiceError | None]:
        """Each that is refused gets its reason, and stops no other."""

        def delete(deletion: Deletion, tx: Transaction) -> Version | None:
            limits.check_names(bucket, deletion.key, deletion.version_id)
            return deletions.delete(tx, bucket, deletion)

        return await self._editor.edit_each(bucket, [(each.key, partial(delete, each)) for each in wanted])

    async def describe(
        self, bucket: str, key: str, change: Callable[[StoredObject], Attributes], version_id: str | None = None
    ) -> StoredObject:
        """Give a version other tags, or another ACL. `change` is asked in the transaction, and may refuse."""
        limits.check_names(bucket, key, version_id)
        return await self._editor.edit([ObjectName(bucket, key)], objects.describe, bucket, key, change, version_id)

    async def page(self, bucket: str, prefix: str, delimiter: str, after: str, limit: int) -> listing.Page:
        limits.check_bucket_name(bucket)
        return await self._catalog.read(listing.page, bucket, prefix, delimiter, after, min(limit, limits.MAX_PAGE))

    async def layout(self, bucket: str, key: str, version_id: str | None = None) -> list[tuple[Extent, PlacedSegment]]:
        limits.check_names(bucket, key, version_id)
        with self._run.holding():
            located = await self._catalog.read(
                objects.locate, bucket, key, lambda stored: range(stored.size), version_id
            )
            placements, ids = located.placements, objects.segments_of(located.extents)
            for start in range(len(placements), len(ids), PLACEMENTS_AT_ONCE):
                placements |= await self._catalog.read(segments.find, ids[start : start + PLACEMENTS_AT_ONCE])
        return [(extent, placements[extent.segment]) for extent in located.extents]

    async def _read(self, located: Located, hold: ExitStack) -> AsyncGenerator[Buffer, None]:
        with hold:
            async with aclosing(self._reader.read(located.extents, located.placements)) as pieces:
                async for piece in pieces:
                    yield piece
