"""Copies. One shares its source's extents if it can, and its bytes are then read only when they must be hashed.

It can't if it is to be encrypted in another way, or either of the two has a key of the client's. Nor can a part that is
or was encrypted, since a packet is tied to its place. Those are read, and written like any other body.

Invariant: the extents are looked up in the transaction that makes use of them, since compaction may move them.
"""

from collections.abc import Callable
from contextlib import aclosing
from dataclasses import dataclass, field, replace

from zigzag_coordinator.catalog.engine.transaction import Transaction
from zigzag_coordinator.catalog.namespace import claims, objects, overlays, uploads
from zigzag_coordinator.catalog.namespace.objects import Choice, Guard
from zigzag_coordinator.catalog.records import Attributes, ObjectName, StoredObject, Upload, UploadedPart
from zigzag_coordinator.catalog.safeguards import UNLOCKED, Lock
from zigzag_coordinator.cluster.editor import Editor
from zigzag_coordinator.errors import ObjectReplacedError
from zigzag_coordinator.objects import limits
from zigzag_coordinator.objects.buckets import Buckets
from zigzag_coordinator.objects.compute import compute
from zigzag_coordinator.objects.conditions import require_same_bytes
from zigzag_coordinator.objects.digests import Digests
from zigzag_coordinator.objects.encryption.keychain import AS_THE_BUCKET_SAYS, Keychain, Secrecy, open_with
from zigzag_coordinator.objects.multipart import Multipart
from zigzag_coordinator.objects.service import Download, ObjectService


@dataclass(frozen=True, slots=True)
class Source:
    bucket: str
    key: str
    choose: Choice
    version_id: str | None = None
    customer_key: bytes | None = field(default=None, repr=False)


@dataclass(frozen=True, slots=True)
class Target:
    bucket: str
    key: str
    describe: Callable[[StoredObject], Attributes]  # Sees the original.
    guard: Guard
    new_digests: Callable[[StoredObject], Digests]  # For a copy whose bytes are read.
    wants_digests: Callable[[StoredObject], bool]  # Else a copy that shares bytes keeps their ETag and checksum.
    lock: Lock = UNLOCKED
    secrecy: Secrecy = AS_THE_BUCKET_SAYS


class Copies:
    def __init__(
        self, editor: Editor, buckets: Buckets, keychain: Keychain, service: ObjectService, multipart: Multipart
    ) -> None:
        self._keychain = keychain
        self._editor, self._buckets, self._service, self._multipart = editor, buckets, service, multipart

    async def copy(self, source: Source, target: Target) -> tuple[StoredObject, StoredObject]:
        """Copy a whole object, and return the original and the copy. What the master key protects stays so."""
        limits.check_names(target.bucket, target.key)
        await self._service.check_lock(target.bucket, target.lock)
        source.choose(seen := await self._service.stat(source.bucket, source.key, source.version_id))
        open_with(seen.envelope, source.customer_key)
        if not await self._can_share(source, seen, target):
            return await self._rewrite(source, target)
        if seen.envelope:
            await self._buckets.expect_encrypted(target.bucket)
        digests = target.new_digests(seen) if target.wants_digests(seen) else None
        hashed = (await self._hash(await self._read(source), digests)) if digests else None

        def commit(tx: Transaction) -> tuple[StoredObject, StoredObject]:
            original = objects.claim_source(tx, source.bucket, source.key, source.version_id)
            source.choose(original)
            open_with(original.envelope, None)
            if bool(original.envelope) != bool(seen.envelope):
                raise ObjectReplacedError(source.key)
            if not original.envelope:
                claims.require_plain(tx, target.bucket)
            model = replace(original, attributes=target.describe(original))
            limits.check_attributes(model.attributes)
            if digests and hashed:
                require_same_bytes(hashed, original)
                model = replace(model, etag=digests.etag, checksum=digests.checksum, part_count=None)
            return original, objects.copy(tx, model, target.bucket, target.key, target.guard, target.lock)

        return await self._editor.edit([ObjectName(target.bucket, target.key)], commit)

    async def copy_part(
        self, source: Source, upload: Upload, number: int, digests: Digests, customer_key: bytes | None
    ) -> tuple[StoredObject, UploadedPart]:
        limits.check_part_number(number)
        open_with(upload.envelope, customer_key)
        download = await self._read(source)
        span = download.span
        if upload.envelope or download.stored.envelope:
            async with aclosing(download.rest):
                body = download.pieces()
                part = await self._multipart.put_part(upload, number, body, len(span), digests, customer_key)
            return download.stored, part
        hashed = await self._hash(download, digests)

        def commit(tx: Transaction) -> UploadedPart:
            original = objects.claim_source(tx, source.bucket, source.key, source.version_id)
            require_same_bytes(hashed, original)
            extents = overlays.read(tx.connection, original, span.start, span.stop)
            return uploads.put_part(tx, upload.name, number, extents, digests.etag, digests.crc64, digests.checksum)

        return hashed, await self._editor.edit([], commit)

    async def _can_share(self, source: Source, seen: StoredObject, target: Target) -> bool:
        if source.customer_key or target.secrecy.customer_key:
            return False
        if seen.envelope is None:
            return not (target.secrecy.with_master_key or (await self._buckets.get(target.bucket)).protection.encrypts)
        # Encrypting an object in place is how it gets away from a key that has leaked.
        is_rekeyed = target.secrecy.with_master_key and (source.bucket, source.key) == (target.bucket, target.key)
        return not is_rekeyed or seen.envelope.wrapping_key == await self._keychain.newest()

    async def _rewrite(self, source: Source, target: Target) -> tuple[StoredObject, StoredObject]:
        download = await self._read(source)
        async with aclosing(download.rest):
            original = download.stored
            is_itself = (source.bucket, source.key, source.version_id) == (target.bucket, target.key, None)

            def guard(current: StoredObject | None) -> None:
                target.guard(current)
                # Encrypting an object in place must not undo a write that came meanwhile.
                if is_itself and (current is None or _state(current) != _state(original)):
                    raise ObjectReplacedError(source.key)

            return original, await self._service.put(
                target.bucket,
                target.key,
                download.pieces(),
                size_hint=original.size,
                attributes=target.describe(original),
                digests=target.new_digests(original),
                guard=guard,
                lock=target.lock,
                secrecy=target.secrecy,
            )

    async def _read(self, source: Source) -> Download:
        return await self._service.get(source.bucket, source.key, source.choose, source.version_id, source.customer_key)

    async def _hash(self, download: Download, digests: Digests) -> StoredObject:
        async with aclosing(download.rest):
            async for piece in download.pieces():
                await compute(len(piece), digests.update, piece)
        return download.stored


def _state(stored: StoredObject) -> tuple[object, ...]:
    return stored.etag, stored.attributes
