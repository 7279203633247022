"""Buckets' lifecycle rules. Requests see only their digest, so they are read when that is new."""

import secrets
from collections.abc import Sequence
from dataclasses import replace

from zigzag_coordinator.catalog.catalog import Catalog
from zigzag_coordinator.catalog.namespace import protections
from zigzag_coordinator.catalog.namespace.standings import Standing
from zigzag_coordinator.catalog.records import StoredObject
from zigzag_coordinator.catalog.safeguards import DAY_S, LifecycleRule
from zigzag_coordinator.cluster.editor import Editor
from zigzag_coordinator.objects import expiry, limits
from zigzag_coordinator.objects.expiry import Expiry

_REMEMBERED_RULES = 10_000


class Lifecycles:
    def __init__(self, catalog: Catalog, editor: Editor) -> None:
        self._catalog, self._editor = catalog, editor
        self._by_digest: dict[str, Sequence[LifecycleRule]] = {}

    async def rules(self, bucket: str) -> Sequence[LifecycleRule]:
        limits.check_bucket_name(bucket)
        digest, rules = await self._catalog.read(protections.rules_of, bucket)
        if sum(map(len, self._by_digest.values())) > _REMEMBERED_RULES:
            self._by_digest.clear()
        self._by_digest[digest] = rules
        return rules

    async def set_rules(self, bucket: str, rules: Sequence[LifecycleRule]) -> Sequence[LifecycleRule]:
        """Replace them all. One without an id is given one."""
        limits.check_bucket_name(bucket)
        named = [rule if rule.id else replace(rule, id=secrets.token_hex(6)) for rule in rules]
        expiry.check_rules(named)
        await self._editor.edit([], protections.set_rules, bucket, named)
        return named

    async def expiry_of(self, bucket: str, stored: StoredObject) -> Expiry | None:
        """Of a current version, in real days."""
        if not (digest := stored.protection.rules_digest) or stored.retired_at is not None:
            return None
        return expiry.of_version(self._by_digest.get(digest) or await self.rules(bucket), Standing(stored), DAY_S)
