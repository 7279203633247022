"""The SDK's operations on versions, locks and lifecycle rules."""

from collections.abc import Sequence
from datetime import datetime

from zigzag_client import _wire as wire
from zigzag_client._calls import Calls
from zigzag_client._listing import VersionPager
from zigzag_client._session import Call
from zigzag_client.models import (
    Bucket,
    DefaultRetention,
    Lifecycle,
    LifecycleRule,
    LockChange,
    ObjectInfo,
    ObjectLockChange,
    RestorePage,
    RestoreRequest,
    Retention,
    VersioningChange,
    VersionPage,
)


class ProtectionOperations(Calls):
    async def set_versioning(self, bucket: str, enabled: bool) -> Bucket:
        """Keep every version from now on, or suspend that. The versions that are there stay."""
        body = wire.json_body(VersioningChange, enabled=enabled)
        return await self._json(Bucket, await self._json_call("PUT", f"{wire.bucket_path(bucket)}/versioning", body))

    async def versions_page(
        self,
        bucket: str,
        prefix: str = "",
        *,
        key: str | None = None,
        delimiter: str | None = None,
        after: str | None = None,
        after_version_id: str | None = None,
        limit: int | None = None,
    ) -> VersionPage:
        """One page of versions. Pass its `next` and `next_version_id` as `after` and `after_version_id` to go on."""
        query = wire.query(
            prefix=prefix, key=key, delimiter=delimiter, after=after, after_version_id=after_version_id, limit=limit
        )
        return await self._json(VersionPage, Call("GET", f"{wire.bucket_path(bucket)}/versions{query}"))

    async def undelete(self, bucket: str, key: str) -> ObjectInfo:
        """Remove the delete markers that hide the object, if there are any."""
        return await self._json(ObjectInfo, Call("POST", wire.object_path(bucket, key, "undelete")))

    async def restore(
        self, bucket: str, prefix: str = "", *, at: datetime, whole_key: bool = False, dry_run: bool = False
    ) -> dict[str, int]:
        """Put the objects under a prefix back as they were, by adding versions. Counts the keys by their action."""
        counts, after = {"restore": 0, "delete": 0, "lost": 0}, ""
        while True:
            page = await self.restore_page(bucket, prefix, at=at, whole_key=whole_key, after=after, dry_run=dry_run)
            for change in page.changes:
                counts[change.action] += 1
            if page.next is None:
                return counts
            after = page.next

    async def restore_page(
        self,
        bucket: str,
        prefix: str = "",
        *,
        at: datetime,
        whole_key: bool = False,
        after: str | None = None,
        dry_run: bool = False,
    ) -> RestorePage:
        """One step of `restore`. Pass the page's `next` as `after` for the following one."""
        body = wire.json_body(
            RestoreRequest, at=at, prefix=prefix, whole_key=whole_key, after=after or "", dry_run=dry_run
        )
        return await self._json(RestorePage, await self._json_call("POST", f"{wire.bucket_path(bucket)}/restore", body))

    async def set_object_lock(self, bucket: str, default_retention: DefaultRetention | None = None) -> Bucket:
        """Enable object lock, for good, and set the retention that new versions get. The bucket needs versioning."""
        body = wire.json_body(ObjectLockChange, default_retention=default_retention)
        return await self._json(Bucket, await self._json_call("PUT", f"{wire.bucket_path(bucket)}/object-lock", body))

    async def set_retention(
        self,
        bucket: str,
        key: str,
        retention: Retention | None,
        *,
        version_id: str | None = None,
        bypass_governance: bool = False,
    ) -> ObjectInfo:
        """Keep a version, by default the current one, from being deleted until a time. None removes its retention."""
        return await self._change_lock(
            bucket, key, version_id, retention=retention, bypass_governance=bypass_governance
        )

    async def set_legal_hold(self, bucket: str, key: str, held: bool, *, version_id: str | None = None) -> ObjectInfo:
        """Keep a version, by default the current one, from being deleted until an admin key lifts the hold."""
        return await self._change_lock(bucket, key, version_id, legal_hold=held)

    async def lifecycle(self, bucket: str) -> list[LifecycleRule]:
        """The bucket's lifecycle rules."""
        return (await self._json(Lifecycle, Call("GET", f"{wire.bucket_path(bucket)}/lifecycle"))).rules

    async def set_lifecycle(self, bucket: str, rules: Sequence[LifecycleRule]) -> list[LifecycleRule]:
        """Replace all of them. Returns them with their ids."""
        path, body = f"{wire.bucket_path(bucket)}/lifecycle", wire.json_body(Lifecycle, rules=rules)
        return (await self._json(Lifecycle, await self._json_call("PUT", path, body))).rules

    async def _change_lock(self, bucket: str, key: str, version_id: str | None, **change: object) -> ObjectInfo:
        target = wire.object_path(bucket, key, "locks") + wire.query(version_id=version_id)
        return await self._json(
            ObjectInfo, await self._json_call("PATCH", target, wire.json_body(LockChange, **change))
        )

    def _version_pager(self, bucket: str, prefix: str, key: str | None) -> VersionPager:
        return VersionPager(
            lambda after, version_id: self.versions_page(
                bucket, prefix, key=key, after=after, after_version_id=version_id
            )
        )
