"""What a front end may ask about buckets.

Every request needs its bucket's policy, so a bucket is remembered briefly, as a key is. A change is known at once on
the coordinator that made it, and within a second on the others.
"""

import asyncio
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Concatenate, ParamSpec, TypeVar

from zigzag_coordinator.catalog.catalog import Catalog
from zigzag_coordinator.catalog.coordination.ledgers import Usage
from zigzag_coordinator.catalog.engine.transaction import Transaction
from zigzag_coordinator.catalog.namespace import buckets, protections, quotas, tallies, uploads
from zigzag_coordinator.catalog.records import Bucket, BucketSettings
from zigzag_coordinator.catalog.safeguards import Protection, Quota
from zigzag_coordinator.cluster.editor import Editor
from zigzag_coordinator.errors import NoSuchBucketError
from zigzag_coordinator.objects import limits
from zigzag_coordinator.objects.encryption.keychain import DataKey, Keychain, Secrecy

P = ParamSpec("P")
T = TypeVar("T")

Change = Callable[[BucketSettings], BucketSettings]

_REMEMBER_S = 1.0
_MOST_REMEMBERED = 1000


class Buckets:
    def __init__(self, catalog: Catalog, editor: Editor, keychain: Keychain) -> None:
        self._catalog, self._editor, self._keychain = catalog, editor, keychain
        self._known: dict[str, tuple[Bucket, float]] = {}
        self.on_change: Callable[[], None] = lambda: None

    async def every(self) -> list[Bucket]:
        return await self._catalog.read(buckets.every)

    async def get(self, name: str) -> Bucket:
        if len(self._known) >= _MOST_REMEMBERED:
            self.forget()
        known, read_at = self._known, time.monotonic()  # A change replaces it, so what was read before isn't kept.
        known[name] = (bucket := await self._catalog.look_up(buckets.get, name)), read_at
        return bucket

    async def find(self, name: str, fresh: bool = False) -> Bucket | None:
        """As it was within the last second, unless it must be `fresh`."""
        with suppress(NoSuchBucketError):
            return await (self.get if fresh else self._recent)(name)
        self._known.pop(name, None)
        return None

    def forget(self) -> None:
        self._known = {}

    async def create(
        self, name: str, region: str = "", locking: bool = False, change: Change | None = None
    ) -> tuple[Bucket, bool]:
        """The bucket, and whether it is new. Only a new one gets the `change`."""

        def create(tx: Transaction, name: str) -> tuple[Bucket, bool]:
            bucket, is_new = (protections.create_with_locking if locking else buckets.create)(tx, name, region)
            return protections.configure(tx, name, change) if is_new and change else bucket, is_new

        return await self.edit(name, create)

    async def configure(self, name: str, change: Change) -> Bucket:
        return await self.edit(name, protections.configure, change)

    async def delete(self, name: str, admit: Callable[[Bucket], None]) -> None:
        """Delete a bucket without objects and versions, unless `admit` refuses. Its unfinished uploads go too."""

        def delete(tx: Transaction, name: str) -> bool:
            buckets.claim_empty(tx, name)
            admit(buckets.get(tx.connection, name))
            if not (has_uploads := uploads.abort_some(tx, name)):
                buckets.delete(tx, name)
            return not has_uploads

        while not await self.edit(name, delete):
            pass

    async def set_encryption(self, name: str, encrypts: bool) -> Bucket:
        if encrypts:
            await self._keychain.newest()  # Better to fail now than at every write.
        return await self.edit(name, protections.set_encryption, encrypts)

    async def new_data_key(self, name: str, secrecy: Secrecy) -> DataKey | None:
        """For a new object of this bucket, unless it is to stay plain."""
        protection = (await self._recent(name)).protection
        if not (secrecy.with_master_key or secrecy.customer_key or protection.encrypts):
            return None
        key = await self._keychain.new_key(secrecy.customer_key)
        await self.expect_encrypted(name)
        return key

    async def expect_encrypted(self, name: str) -> None:
        """Before the bucket gets an encrypted object."""
        if not (await self._recent(name)).protection.bars_first_release:
            await self.edit(name, protections.bar_first_release)

    async def usage(self, name: str) -> tuple[Quota, Usage] | None:
        return await self._catalog.read(tallies.usage, name)

    async def foresee(self, name: str, growth: Callable[[Protection], Usage]) -> None:
        """Raise if the bucket has no room now. A quota is read afresh, since it may just have been raised."""
        if (known := await self.find(name)) and known.protection.quota:
            protection = (await self.get(name)).protection
            if protection.quota:
                await self._catalog.read(quotas.foresee, name, protection.quota, growth(protection))

    async def set_quota(self, name: str, most_bytes: int | None, most_objects: int | None) -> None:
        """Returns once the bucket is counted. Between two steps of that, its writers get as long as one took."""
        await self.edit(name, tallies.set_quota, most_bytes, most_objects)
        began = time.monotonic()
        while await self.edit(name, tallies.count_on):
            await asyncio.sleep(time.monotonic() - began)
            began = time.monotonic()

    async def edit(
        self, name: str, operation: Callable[Concatenate[Transaction, str, P], T], *args: P.args, **kwargs: P.kwargs
    ) -> T:
        """For every change that a remembered bucket must show."""
        limits.check_bucket_name(name)
        try:
            return await self._editor.edit([], operation, name, *args, **kwargs)
        finally:  # A write that fails may still have been committed.
            self.forget()
            self.on_change()

    async def _recent(self, name: str) -> Bucket:
        bucket, read_at = self._known.get(name, (None, 0.0))
        return bucket if bucket and time.monotonic() - read_at <= _REMEMBER_S else await self.get(name)
