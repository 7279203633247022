"""The routes of versioning, object lock, lifecycle rules and restores."""

from dataclasses import replace
from typing import Annotated

from fastapi import FastAPI, Query, Request

from zigzag_client import models
from zigzag_common.errors import InvalidArgumentError
from zigzag_coordinator.catalog.safeguards import DefaultRetention, Lock
from zigzag_coordinator.frontends.access import actions
from zigzag_coordinator.frontends.backend import Backend
from zigzag_coordinator.frontends.native import conversions
from zigzag_coordinator.frontends.native.conversions import bucket_info, object_info
from zigzag_coordinator.frontends.native.object_requests import documented, names, permit_of
from zigzag_coordinator.objects.limits import MAX_PAGE

_BUCKET = "/v1/buckets/{bucket}"


def add_routes(api: FastAPI, backend: Backend) -> None:
    versions, lifecycles = backend.versions, backend.lifecycles

    @api.put(f"{_BUCKET}/versioning", tags=["versions"])
    async def set_versioning(bucket: str, change: models.VersioningChange) -> models.Bucket:
        """Keep every version from now on, or suspend that."""
        return bucket_info(await versions.set_versioning(bucket, "enabled" if change.enabled else "suspended"))

    @api.get(f"{_BUCKET}/versions", tags=["versions"])
    async def list_versions(
        request: Request,
        bucket: str,
        prefix: str = "",
        delimiter: str = "",
        key: Annotated[str | None, Query(description="Only this object's, in the place of a prefix.")] = None,
        after: str = "",
        after_version_id: str | None = None,
        limit: Annotated[int, Query(ge=1, description=f"More than {MAX_PAGE} counts as {MAX_PAGE}.")] = MAX_PAGE,
    ) -> models.VersionPage:
        """One page of versions, delete markers and common prefixes."""
        if key is not None and (prefix or delimiter or not key):
            raise InvalidArgumentError("Give either a key, or a prefix and a delimiter.")
        page = await versions.page(bucket, key or prefix, delimiter, (after, after_version_id), limit, key is not None)
        next_key, next_id = page.next or (None, None)
        listed = await permit_of(request).for_each(page.versions, conversions.version_info)
        return models.VersionPage(versions=listed, prefixes=page.prefixes, next=next_key, next_version_id=next_id)

    @api.post(f"{_BUCKET}/undelete/{{key:text}}", **documented(tag="versions"))
    async def undelete(request: Request) -> models.ObjectInfo:
        """Remove the delete markers that hide an object, if there are any."""
        return object_info(await versions.undelete(*names(request)), permit_of(request))

    @api.post(f"{_BUCKET}/restore", tags=["versions"])
    async def restore(request: Request, bucket: str, asked: models.RestoreRequest) -> models.RestorePage:
        """Put up to 1,000 keys back as they were at a time, by adding versions."""
        (permit := permit_of(request)).require(actions.RESTORE, asked.prefix)

        def admit(key: str) -> None:
            for action in actions.PUT_OBJECT, actions.DELETE_OBJECT, actions.GET_OBJECT.of_version:
                permit.require(action, key)

        page = await versions.restore(
            bucket,
            asked.prefix,
            asked.at.timestamp(),
            whole_key=asked.whole_key,
            after=asked.after,
            dry_run=asked.dry_run,
            admit=admit,
            may_share=permit.may_share,
        )
        changes = [
            models.RestoreChange(key=each.key, action=each.action, version_id=each.source and each.source.version)
            for each in page.changes
        ]
        return models.RestorePage(at=conversions.moment(page.at), changes=changes, next=page.next)

    @api.put(f"{_BUCKET}/object-lock", tags=["locks"])
    async def set_object_lock(request: Request, bucket: str, change: models.ObjectLockChange) -> models.Bucket:
        """Enable object lock, for good, and set the retention that new versions get. The bucket needs versioning."""
        default = DefaultRetention(**change.default_retention.model_dump()) if change.default_retention else None
        return bucket_info(
            await versions.set_locking(bucket, default, permit_of(request).allows(actions.WEAKEN_LOCKING))
        )

    @api.patch(f"{_BUCKET}/locks/{{key:text}}", **documented(tag="locks"))
    async def change_lock(
        request: Request, change: models.LockChange, version_id: str | None = None
    ) -> models.ObjectInfo:
        """Change the retention or the legal hold of a version, by default the current one."""

        def relock(lock: Lock) -> Lock:
            if "retention" in change.model_fields_set:
                lock = replace(lock, retention=conversions.to_retention(change.retention))
            return lock if change.legal_hold is None else replace(lock, legal_hold=change.legal_hold)

        (bucket, key), permit = names(request), permit_of(request)
        if change.legal_hold is not None:
            permit.require(actions.PUT_LEGAL_HOLD, key)
        if change.legal_hold is None or "retention" in change.model_fields_set:
            permit.require(actions.PUT_RETENTION, key)
        may_weaken = permit.allows(actions.WEAKEN_LOCK, key)
        stored = await versions.change_lock(bucket, key, version_id, relock, may_weaken, change.bypass_governance)
        return object_info(stored, permit)

    @api.get(f"{_BUCKET}/lifecycle", tags=["lifecycle"])
    async def get_lifecycle(bucket: str) -> models.Lifecycle:
        """The bucket's lifecycle rules."""
        return models.Lifecycle(rules=list(map(conversions.rule_info, await lifecycles.rules(bucket))))

    @api.put(f"{_BUCKET}/lifecycle", tags=["lifecycle"])
    async def set_lifecycle(bucket: str, lifecycle: models.Lifecycle) -> models.Lifecycle:
        """Replace all its rules."""
        known = {rule.id: rule for rule in await lifecycles.rules(bucket)}
        rules = await lifecycles.set_rules(
            bucket, [conversions.to_rule(each, known.get(each.id)) for each in lifecycle.rules]
        )
        return models.Lifecycle(rules=list(map(conversions.rule_info, rules)))
