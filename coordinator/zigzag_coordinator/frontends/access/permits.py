"""Gathers what `decide` needs to know for a request, and turns its refusals into errors.

Invariant: a refusal doesn't tell whether the bucket exists, nor, to one who may not list it, whether the object does.
"""

import ipaddress
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from typing import TypeVar

from starlette.requests import Request

from zigzag_common.errors import InvalidArgumentError
from zigzag_coordinator.catalog.namespace.access_keys import Key
from zigzag_coordinator.catalog.records import Bucket, StoredObject
from zigzag_coordinator.catalog.safeguards import UNLOCKED, Lock
from zigzag_coordinator.catalog.sharing import Acl, Sharing, is_public, is_shared
from zigzag_coordinator.errors import (
    AccessDeniedError,
    DeleteMarkerError,
    InvalidKeyError,
    NoSuchKeyError,
    NoSuchVersionError,
)
from zigzag_coordinator.frontends.access import actions
from zigzag_coordinator.frontends.access.actions import Action, Target
from zigzag_coordinator.frontends.access.conditions import REQUEST_TAG, SECURE, SOURCE_IP, VERSION, Facts, tag_facts
from zigzag_coordinator.frontends.access.decision import Question, Verdict, covers, decide, might_allow, policy_of
from zigzag_coordinator.frontends.backend import Backend
from zigzag_coordinator.objects.compute import compute

A = TypeVar("A")
B = TypeVar("B")


@dataclass(frozen=True, slots=True)
class Permit:
    """One caller's standing in one bucket, for one request."""

    caller: Key | None
    name: str  # Of the bucket. Empty for a request about none.
    bucket: Bucket | None
    facts: Facts  # Gathered only if there is a policy.

    @classmethod
    async def of(
        cls, backend: Backend, http: Request, caller: Key | None, name: str, facts: Callable[[], Facts] = dict
    ) -> "Permit":
        """What a bucket has shared can be taken back at once, so a caller who relies on that gets it read afresh."""
        is_guest = caller is None or not covers(caller.grant, name)
        bucket = await backend.buckets.find(name, fresh=is_guest) if name else None
        has_policy = bucket is not None and bucket.settings.sharing.policy
        return cls(caller, name, bucket, {**_facts_of(http, backend.tls_proxy), **facts()} if has_policy else {})

    @property
    def sharing(self) -> Sharing:
        return self.bucket.settings.sharing if self.bucket else Sharing()

    def knowing(self, facts: Facts) -> "Permit":
        return replace(self, facts={**self.facts, **facts})

    def at_version(self, version_id: str | None) -> "Permit":
        return self if version_id is None else self.knowing({VERSION: [version_id]})

    def allows(self, action: Action, key: str = "", stored: StoredObject | None = None) -> bool:
        return self._decide(action, key, stored) is Verdict.ALLOWED

    def require(self, action: Action, key: str = "", stored: StoredObject | None = None) -> None:
        if (verdict := self._decide(action, key, stored)) is not Verdict.ALLOWED:
            raise self._refusal(action, key, verdict)

    def require_chance(self, action: Action, key: str = "") -> None:
        """For a request whose body says what it asks. That isn't read for a caller who can't be allowed."""
        if not might_allow(self.caller, self._named(action), self.name, self.bucket):
            raise self._refusal(action, key, Verdict.NOT_ALLOWED)

    async def admit(self, backend: Backend, action: Action, key: str) -> None:
        """`require`, with the object looked up if it matters. Whoever then uses it must `require` of that version."""
        if action.target is not Target.OBJECT or self.bucket is None:
            self.require(action, key)
        elif policy_of(self.bucket).looks_at_tags or not self.allows(action, key):
            try:
                stored = await backend.objects.stat(self.name, key, self.facts.get(VERSION, [None])[0])
            except (NoSuchKeyError, NoSuchVersionError, DeleteMarkerError):
                listing = actions.LIST_VERSIONS if VERSION in self.facts else actions.LIST
                if not self.allows(listing, key):
                    self.require(action, key)
                raise
            except (InvalidKeyError, InvalidArgumentError):
                self.require(action, key)
                raise
            self.require(action, key, stored)

    def require_to_patch(self, current: StoredObject) -> None:
        """Its new checksum would tell what was overwritten, and the new bytes get its tags and its ACL."""
        self.require(actions.GET_OBJECT, current.key, current)
        self.knowing(tag_facts(REQUEST_TAG, current.attributes.tags)).require(actions.PUT_OBJECT, current.key)
        if is_shared(current.attributes.acl) and self.sharing.has_acls:
            self.require(actions.SHARE_NEW_OBJECT, current.key)

    def may_share(self, key: str, acl: Acl) -> bool:
        """Whether a new version may have this ACL."""
        is_blocked = is_public(acl) and self.sharing.blocked.refuses_acls
        return not is_shared(acl) or (not is_blocked and self.allows(actions.SHARE_NEW_OBJECT, key))

    def require_to_delete(self, bucket: Bucket) -> None:
        if bucket.settings.sharing.policy or bucket.protection.quota:
            self.require(actions.DELETE_RULED_BUCKET)

    def visible_lock(self, stored: StoredObject) -> Lock:
        """To read an object isn't to see its lock."""
        if stored.lock == UNLOCKED:
            return UNLOCKED
        return Lock(
            stored.lock.retention if self.allows(actions.GET_RETENTION, stored.key) else None,
            stored.lock.legal_hold if self.allows(actions.GET_LEGAL_HOLD, stored.key) else None,
        )

    async def for_each(self, items: Sequence[A], work: Callable[[A, "Permit"], B]) -> list[B]:
        """For work that asks about each of a page of items. A long policy would hold up the event loop."""
        effort = len(items) * len(self.sharing.policy)
        return await compute(effort, lambda: [work(item, self) for item in items])

    def _named(self, action: Action) -> Action:
        return action.of_version if VERSION in self.facts else action

    def _decide(self, action: Action, key: str, stored: StoredObject | None) -> Verdict:
        return decide(self.caller, Question(self._named(action), self.name, key, self.facts), self.bucket, stored)

    def _refusal(self, action: Action, key: str, verdict: Verdict) -> AccessDeniedError:
        if self.caller is None:
            return AccessDeniedError("This request must be signed with a key.")
        who, grant, name = f"The key {self.caller.access_key}", self.caller.grant, self._named(action).name
        if action.target is Target.CLUSTER:
            return AccessDeniedError(f"{who} may not {name}: that takes an admin key.")
        where = f"{key[:80]!r} in bucket {self.name[:80]!r}" if key else f"bucket {self.name[:80]!r}"
        if not covers(grant, self.name):
            reason = "it is for other buckets"
        elif verdict is Verdict.DENIED_BY_POLICY:
            reason = "the bucket's policy denies it"
        elif action.permission == "admin":
            reason = f"that takes an admin key{'' if action.takes_a_grant else ', or a bucket policy that allows it'}"
        elif action.permission == "write" and grant.permission == "read":
            reason = "it may only read"
        else:
            reason = f"it is held to the prefix {grant.prefix!r}"
        return AccessDeniedError(f"{who} may not do {name} on {where}: {reason}.")


async def visible_buckets(backend: Backend, caller: Key | None) -> list[Bucket]:
    return [bucket for bucket in await backend.buckets.every() if caller and covers(caller.grant, bucket.name)]


def is_secure(http: Request, tls_proxy: bool) -> bool:
    if tls_proxy:
        return _forwarded(http, "x-forwarded-proto").lower() in ("https", "")
    return bool(http.scope["scheme"] == "https")


def source_of(http: Request, tls_proxy: bool) -> ipaddress.IPv4Address | ipaddress.IPv6Address | None:
    with suppress(ValueError):
        peer = http.client.host if http.client else ""
        address = ipaddress.ip_address(_forwarded(http, "x-forwarded-for") if tls_proxy else peer)
        return getattr(address, "ipv4_mapped", None) or address
    return None


def _forwarded(http: Request, header: str) -> str:
    """The last value, which is our own proxy's. A client can put others before it."""
    return ",".join(http.headers.getlist(header)).rpartition(",")[2].strip()


def _facts_of(http: Request, tls_proxy: bool) -> Facts:
    now = int(time.time())
    facts = {
        SOURCE_IP: str(source_of(http, tls_proxy) or ""),
        SECURE: str(is_secure(http, tls_proxy)).lower(),
        "aws:referer": http.headers.get("referer"),
        "aws:useragent": http.headers.get("user-agent"),
        "aws:currenttime": datetime.fromtimestamp(now, UTC).isoformat(),
        "aws:epochtime": str(now),
    }
    return {name: [value] for name, value in facts.items() if value}
