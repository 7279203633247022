"""Copies, which share their source's extents. Bytes are read only when they must be hashed, and never written.

Invariant: the extents are looked up in the transaction that makes use of them, since compaction may move them.
"""

from collections.abc import Callable
from contextlib import aclosing
from dataclasses import dataclass, replace

from zigzag_coordinator.catalog.engine.transaction import Transaction
from zigzag_coordinator.catalog.namespace import objects, overlays, uploads
from zigzag_coordinator.catalog.namespace.objects import Choice, Guard
from zigzag_coordinator.catalog.records import Attributes, ObjectName, StoredObject, UploadedPart, UploadName
from zigzag_coordinator.catalog.safeguards import UNLOCKED, Lock
from zigzag_coordinator.cluster.editor import Editor
from zigzag_coordinator.objects import limits
from zigzag_coordinator.objects.compute import compute
from zigzag_coordinator.objects.conditions import require_same_bytes
from zigzag_coordinator.objects.digests import Digests
from zigzag_coordinator.objects.service import ObjectService


@dataclass(frozen=True, slots=True)
class Source:
    bucket: str
    key: str
    choose: Choice
    version_id: str | None = None


class Copies:
    def __init__(self, editor: Editor, service: ObjectService) -> None:
        self._editor, self._service = editor, service

    async def copy(
        self,
        source: Source,
        bucket: str,
        key: str,
        describe: Callable[[Attributes], Attributes],
        guard: Guard,
        digests: Digests | None = None,
        lock: Lock = UNLOCKED,
    ) -> tuple[StoredObject, StoredObject]:
        """Copy a whole object, and return the original and the copy.

        It keeps its ETag, checksum and parts, unless there are `digests` to make new ones, but not its lock.
        """
        limits.check_names(source.bucket, source.key, source.version_id)
        limits.check_names(bucket, key)
        await self._service.check_lock(bucket, lock)
        hashed = (await self._hash(source, digests))[0] if digests else None

        def commit(tx: Transaction) -> tuple[StoredObject, StoredObject]:
            original = objects.claim_source(tx, source.bucket, source.key, source.version_id)
            source.choose(original)
            model = replace(original, attributes=describe(original.attributes))
            limits.check_attributes(model.attributes)
            if digests and hashed:
                require_same_bytes(hashed, original)
                model = replace(model, etag=digests.etag, checksum=digests.checksum, part_count=None)
            return original, objects.copy(tx, model, bucket, key, guard, lock)

        return await self._editor.edit([ObjectName(bucket, key)], commit)

    async def copy_part(
        self, source: Source, name: UploadName, number: int, digests: Digests
    ) -> tuple[StoredObject, UploadedPart]:
        limits.check_part_number(number)
        hashed, span = await self._hash(source, digests)

        def commit(tx: Transaction) -> UploadedPart:
            original = objects.claim_source(tx, source.bucket, source.key, source.version_id)
            require_same_bytes(hashed, original)
            extents = overlays.read(tx.connection, original, span.start, span.stop)
            return uploads.put_part(tx, name, number, extents, digests.etag, digests.crc64, digests.checksum)

        return hashed, await self._editor.edit([], commit)

    async def _hash(self, source: Source, digests: Digests) -> tuple[StoredObject, range]:
        download = await self._service.get(source.bucket, source.key, source.choose, source.version_id)
        async with aclosing(download.rest) as rest:
            await compute(len(download.first), digests.update, download.first)
            async for piece in rest:
                await compute(len(piece), digests.update, piece)
        return download.stored, download.span
