"""What a front end may ask about versions and their locks."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from zigzag_common.errors import InvalidArgumentError, ServiceError
from zigzag_coordinator.catalog.catalog import Catalog
from zigzag_coordinator.catalog.namespace import (
    deletions,
    listing,
    locks,
    past_versions,
    protections,
    restores,
)
from zigzag_coordinator.catalog.namespace.listing import VersionPage
from zigzag_coordinator.catalog.records import Bucket, ObjectName, StoredObject
from zigzag_coordinator.catalog.safeguards import DefaultRetention, Lock, Versioning
from zigzag_coordinator.catalog.sharing import Acl
from zigzag_coordinator.cluster.editor import Editor
from zigzag_coordinator.objects import limits
from zigzag_coordinator.objects.buckets import Buckets
from zigzag_coordinator.objects.compute import compute

_CLOCK_SKEW_S = 60
_DECISION_BYTES = 4096  # Hashing so many takes as long as asking a policy.


@dataclass(frozen=True, slots=True)
class RestorePage:
    at: float  # The time that it went back to.
    changes: list[restores.Change]
    next: str | None


class Versions:
    def __init__(self, catalog: Catalog, editor: Editor, buckets: Buckets) -> None:
        self._catalog, self._editor, self._buckets = catalog, editor, buckets

    async def set_versioning(self, bucket: str, versioning: Versioning) -> Bucket:
        return await self._buckets.edit(bucket, protections.set_versioning, versioning)

    async def set_locking(self, bucket: str, default: DefaultRetention | None, is_admin: bool) -> Bucket:
        return await self._buckets.edit(bucket, protections.set_locking, default, is_admin)

    async def change_lock(
        self,
        bucket: str,
        key: str,
        version_id: str | None,
        relock: Callable[[Lock], Lock],
        is_admin: bool,
        bypass: bool,
    ) -> StoredObject:
        limits.check_names(bucket, key, version_id)
        change = partial(locks.change, is_admin=is_admin, bypass=bypass)
        return await self._editor.edit([ObjectName(bucket, key)], change, bucket, key, version_id, relock)

    async def page(
        self,
        bucket: str,
        prefix: str,
        delimiter: str,
        after: tuple[str, str | None],
        limit: int,
        whole_key: bool = False,
    ) -> VersionPage:
        """With `whole_key`, the prefix is one object's key."""
        limits.check_bucket_name(bucket)
        past_versions.check_id(after[1])
        if after[1] is not None and not after[0]:
            raise InvalidArgumentError("To go on after a version, give its key too.")
        limit = min(limit, limits.MAX_PAGE)
        return await self._catalog.read(listing.version_page, bucket, prefix, delimiter, after, limit, whole_key)

    async def undelete(self, bucket: str, key: str) -> StoredObject:
        limits.check_names(bucket, key)
        names, has_begun = [ObjectName(bucket, key)], False
        while not (stored := await self._editor.edit(names, deletions.undelete, bucket, key, has_begun)):
            has_begun = True
        return stored

    async def restore(
        self,
        bucket: str,
        prefix: str,
        at: float,
        *,
        whole_key: bool,
        after: str,
        dry_run: bool,
        admit: Callable[[str], None],
        may_share: Callable[[str, Acl], bool],
    ) -> RestorePage:
        """Put one page of keys back as they were. Each changes atomically, and to ask again changes nothing more.

        `admit` sees each key that has changed since, and raises to refuse the page. A version whose ACL the
        caller `may_share` no more comes back private.
        """
        limits.check_bucket_name(bucket)
        if at > time.time() + _CLOCK_SKEW_S:
            raise InvalidArgumentError("The time to go back to lies in the future. Is its time zone right?")
        protection = (await self._buckets.get(bucket)).protection
        restores.require_versioning(bucket, protection)
        at = max(at, protection.versioned_at)  # Nothing is known of what was before.
        keys, following = await self._catalog.read(
            restores.written_since, bucket, prefix, whole_key, after, at, limits.MAX_PAGE
        )
        await compute(len(keys) * _DECISION_BYTES, lambda: list(map(admit, keys)))
        if dry_run:
            return RestorePage(at, await self._catalog.read(restores.preview, bucket, keys, at), following)
        changes, work = (
            [],
            [(key, partial(restores.restore, bucket=bucket, key=key, at=at, may_share=may_share)) for key in keys],
        )
        for outcome in await self._editor.edit_each(bucket, work):
            if isinstance(outcome, ServiceError):
                raise outcome
            if outcome:
                changes.append(outcome)
        return RestorePage(at, changes, following)
