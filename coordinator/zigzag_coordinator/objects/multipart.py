"""Multipart uploads. Parts are stored as they come, and completion only edits the catalog."""

from collections.abc import AsyncIterator

from zigzag_codec import Buffer
from zigzag_coordinator.catalog.catalog import Catalog
from zigzag_coordinator.catalog.coordination.ledgers import Usage
from zigzag_coordinator.catalog.engine.transaction import Transaction
from zigzag_coordinator.catalog.namespace import objects, part_lists, quotas, uploads
from zigzag_coordinator.catalog.namespace.objects import Guard
from zigzag_coordinator.catalog.namespace.packets import Layout
from zigzag_coordinator.catalog.records import Attributes, Extent, StoredObject, Upload, UploadedPart, UploadName
from zigzag_coordinator.catalog.safeguards import Lock
from zigzag_coordinator.cluster.editor import Editor
from zigzag_coordinator.errors import NoSuchUploadError, QuotaExceededError
from zigzag_coordinator.objects import limits
from zigzag_coordinator.objects.buckets import Buckets
from zigzag_coordinator.objects.digests import Digests
from zigzag_coordinator.objects.encryption.cipher import Encryptor
from zigzag_coordinator.objects.encryption.keychain import Keychain, Secrecy
from zigzag_coordinator.objects.part_assembly import Manifest, assemble
from zigzag_coordinator.objects.service import ObjectService
from zigzag_coordinator.objects.writing.packer import SMALL_OBJECT_BYTES


class Multipart:
    def __init__(
        self, catalog: Catalog, editor: Editor, buckets: Buckets, keychain: Keychain, service: ObjectService
    ) -> None:
        self._catalog, self._editor, self._service = catalog, editor, service
        self._buckets, self._keychain = buckets, keychain

    async def create(
        self,
        bucket: str,
        key: str,
        *,
        attributes: Attributes,
        algorithm: str | None,
        composite: bool,
        lock: Lock,
        secrecy: Secrecy,
        facts: dict[str, list[str]],
    ) -> Upload:
        limits.check_names(bucket, key)
        limits.check_attributes(attributes)
        await self._service.check_lock(bucket, lock)
        data_key = await self._buckets.new_data_key(bucket, secrecy)
        described = attributes, algorithm, composite, lock, data_key.envelope if data_key else None, facts
        return await self._editor.edit([], uploads.create, bucket, key, *described)

    async def get(self, name: UploadName) -> Upload:
        return await self._catalog.read(uploads.get, name)

    async def put_part(
        self,
        upload: Upload,
        number: int,
        body: AsyncIterator[Buffer],
        size_hint: int | None,
        digests: Digests,
        customer_key: bytes | None,
    ) -> UploadedPart:
        """Store a part, in the place of any with that number. `digests` must give an MD5 as the ETag."""
        limits.check_part_number(number)
        data_key = await self._keychain.open(upload.envelope, customer_key)
        if size_hint and size_hint > SMALL_OBJECT_BYTES:
            await self._foresee(upload.name, number, size_hint)

        def commit(tx: Transaction, extents: list[Extent]) -> UploadedPart:
            return uploads.put_part(tx, upload.name, number, extents, digests.etag, digests.crc64, digests.checksum)

        encryptor = Encryptor(data_key, Layout.of_part(number)) if data_key else None
        return await self._service.store(body, size_hint, digests, commit, encryptor=encryptor)

    async def parts(self, name: UploadName, after: int, limit: int) -> tuple[Upload, list[UploadedPart]]:
        return await self._catalog.read(uploads.get_with_parts, name, after, limit)

    async def page(
        self, bucket: str, prefix: str, delimiter: str, after: tuple[str, str], limit: int
    ) -> list[Upload | str]:
        return await self._catalog.read(uploads.page, bucket, prefix, delimiter, after, limit)

    async def complete(self, name: UploadName, manifest: Manifest, guard: Guard) -> StoredObject:
        """Make the object. Asking again succeeds for as long as that object is there, since a reply can be lost."""
        return await self._editor.edit([], complete, name, manifest, guard)

    async def abort(self, name: UploadName) -> None:
        await self._editor.edit([], uploads.abort, name)

    async def _foresee(self, name: UploadName, number: int, size: int) -> None:
        """Spares the client a part that is bound to pass the quota. One that is sent again may add nothing."""
        try:
            await self._buckets.foresee(name.bucket, lambda _: Usage(size))
        except QuotaExceededError:
            if not any(part.number == number for part in (await self.parts(name, number - 1, 1))[1]):
                raise


def complete(tx: Transaction, name: UploadName, manifest: Manifest, guard: Guard) -> StoredObject:
    upload = uploads.claim(tx, name)  # First, so that the object of a completion that it follows is seen.
    old = objects.claim(tx, name.bucket, name.key)
    if upload is None:
        if old and (old.content, old.etag) == (name.id, manifest.etag):
            return old
        raise NoSuchUploadError(name.id)
    assembly = assemble(upload, uploads.parts(tx.connection, name, 0, limits.MAX_PARTS), manifest, tx.now)
    guard(old)
    more = quotas.growth_in(tx, name.bucket, name.key, old, assembly.stored.size)
    quotas.admit(tx, name.bucket, more._replace(bytes=0))  # The parts' bytes are counted already.
    uploads.finish(tx, name, assembly.chosen)
    part_lists.create(tx, assembly.stored.content, assembly.parts)
    return objects.save(tx, name.bucket, old, assembly.stored, upload.lock)
