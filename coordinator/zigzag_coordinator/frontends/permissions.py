"""Who may do what. Both APIs ask here."""

from contextlib import suppress
from enum import Enum

from zigzag_coordinator.catalog.namespace.access_keys import Grant, Key, Permission
from zigzag_coordinator.catalog.records import Bucket
from zigzag_coordinator.errors import AccessDeniedError, NoSuchBucketError
from zigzag_coordinator.objects.service import ObjectService


class Action(Enum):
    READ = "read"  # Objects and their listing: all that a public bucket shows.
    INSPECT = "inspect"  # Settings, tags, locks, past versions, unfinished uploads and layouts.
    WRITE = "write to"
    MANAGE = "manage"  # The cluster, its keys, which buckets are public, and getting past locks.


_ACTIONS: dict[Permission, frozenset[Action]] = {
    "read": frozenset({Action.READ, Action.INSPECT}),
    "write": frozenset({Action.READ, Action.INSPECT, Action.WRITE}),
    "admin": frozenset(Action),
}


def allows(grant: Grant | None, action: Action, bucket: str | None, public: bool = False) -> bool:
    """`grant` is None for a request without a key, and `bucket` for one that is about no single bucket."""
    if public and action is Action.READ:
        return True
    if grant is None or action not in _ACTIONS[grant.permission]:
        return False
    return bucket is None or grant.buckets is None or bucket in grant.buckets


async def authorize(service: ObjectService, key: Key | None, action: Action, bucket: str | None) -> None:
    """Raise unless the action is allowed. The refusal doesn't tell whether the bucket exists."""
    grant = key.grant if key else None
    if allows(grant, action, bucket):
        return
    if bucket is not None and allows(grant, action, bucket, public=True):
        with suppress(NoSuchBucketError):
            if (await service.bucket(bucket)).settings.public:
                return
    if key is None:
        raise AccessDeniedError("This request must be signed with a key.")
    target = "the cluster: that takes an admin key" if bucket is None else f"bucket {bucket[:80]!r}"
    raise AccessDeniedError(f"The key {key.access_key} may not {action.value} {target}.")


async def authorize_versions(service: ObjectService, key: Key | None, bucket: str) -> None:
    """For a reader who names versions. What a public bucket has deleted or overwritten is no longer public."""
    if not may(key, Action.INSPECT, bucket) and (await service.bucket(bucket)).protection.versioning:
        await authorize(service, key, Action.INSPECT, bucket)


def may(key: Key | None, action: Action, bucket: str) -> bool:
    return key is not None and allows(key.grant, action, bucket)


async def visible_buckets(service: ObjectService, key: Key | None) -> list[Bucket]:
    return [bucket for bucket in await service.buckets() if may(key, Action.INSPECT, bucket.name)]
