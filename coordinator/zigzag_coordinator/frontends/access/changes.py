"""Changes to how a bucket is shared, and what its public access block and its ownership forbid."""

from collections.abc import Callable, Iterable
from dataclasses import replace

from zigzag_coordinator.catalog.records import Bucket, BucketSettings
from zigzag_coordinator.catalog.sharing import Acl, Sharing, is_public, is_shared
from zigzag_coordinator.errors import AccessDeniedError, AclsDisabledError, MalformedPolicyError
from zigzag_coordinator.frontends.access.decision import policy_of
from zigzag_coordinator.frontends.access.policy import read_policy
from zigzag_coordinator.frontends.backend import Backend
from zigzag_coordinator.objects.compute import compute

_PARSING_COST = 100  # A byte of a policy takes as long to parse as so many do to hash.


async def reshare(backend: Backend, bucket: str, change: Callable[[Sharing], Sharing]) -> Bucket:
    """`change` is asked in the transaction, and may refuse."""
    return await backend.buckets.configure(bucket, lambda old: replace(old, sharing=change(old.sharing)))


async def set_policy(backend: Backend, bucket: str, raw: bytes) -> None:
    text, policy = await compute(len(raw) * _PARSING_COST, read_policy, raw, bucket)
    named_before = policy_of(await backend.buckets.get(bucket)).access_keys  # One may have been revoked since.
    if unknown := await first_unknown(backend, policy.access_keys - named_before):
        raise MalformedPolicyError(f"The policy names the access key {unknown[:80]!r}, and there is none such.")

    def change(sharing: Sharing) -> Sharing:
        if policy.is_public and sharing.blocked.refuses_policy:
            raise _blocked("policies")
        return replace(sharing, policy=text)

    await reshare(backend, bucket, change)


async def delete_policy(backend: Backend, bucket: str) -> None:
    await reshare(backend, bucket, lambda sharing: replace(sharing, policy=""))


async def set_public(backend: Backend, bucket: str, public: bool) -> Bucket:
    def change(settings: BucketSettings) -> BucketSettings:
        if public and any(settings.sharing.blocked):
            raise _blocked("buckets")
        return replace(settings, public=public)

    return await backend.buckets.configure(bucket, change)


def check_acl(sharing: Sharing, acl: Acl) -> None:
    """Of a bucket, or of one of its objects."""
    if is_shared(acl) and not sharing.has_acls:
        raise AclsDisabledError("The bucket's ownership is BucketOwnerEnforced, so it takes no ACL but `private`.")
    if is_public(acl) and sharing.blocked.refuses_acls:
        raise _blocked("ACLs")


async def first_unknown(backend: Backend, access_keys: Iterable[str]) -> str | None:
    if not (wanted := set(access_keys)):
        return None
    return min(wanted.difference(record.access_key for record in await backend.keyring.every()), default=None)


def _blocked(what: str) -> AccessDeniedError:
    return AccessDeniedError(f"The bucket's public access block forbids public {what}.")
