"""Carries out lifecycle rules: it goes through each bucket that has some, a few times a day.

Invariant: what a page shows to be due is judged again in the transaction that expires it, by the rules of that moment.
"""

import asyncio
import json
import time
from collections import Counter
from collections.abc import AsyncGenerator, Sequence
from contextlib import aclosing
from dataclasses import dataclass, replace
from functools import partial

from zigzag_common.errors import ServiceError
from zigzag_common.runtime.logs import log
from zigzag_common.runtime.tasks import repeat
from zigzag_coordinator.catalog.catalog import Catalog
from zigzag_coordinator.catalog.engine.transaction import Transaction
from zigzag_coordinator.catalog.namespace import claims, objects, protections, standings, succession, uploads
from zigzag_coordinator.catalog.namespace.standings import Standing
from zigzag_coordinator.catalog.records import DeleteMarker, StoredObject, Upload, Version
from zigzag_coordinator.catalog.safeguards import LifecycleRule
from zigzag_coordinator.catalog.upkeep import pass_progress
from zigzag_coordinator.catalog.upkeep.pass_progress import LIFECYCLE, Pass
from zigzag_coordinator.cluster.editor import Editor
from zigzag_coordinator.errors import NoSuchBucketError, ObjectLockedError
from zigzag_coordinator.objects import expiry
from zigzag_coordinator.objects.compute import compute
from zigzag_coordinator.settings import CoordinatorSettings

_PASSES_A_DAY = 4
_PAGE = 250
_TURN_S = 2  # Then it notes how far it has got, and the next bucket has its turn.
_LONGEST_PAUSE_S = 5
_MATCH_BYTES = 256  # Hashing so many takes as long as matching one rule against one version.

_Cursor = tuple[bool, str, int | str | None]  # Whether it is past the versions; a key; and a place or an upload's id.


@dataclass(frozen=True, slots=True)
class Policy:
    """A bucket's enabled rules. Its methods return the name of the count that they add to, if any."""

    bucket: str
    digest: str
    rules: Sequence[LifecycleRule]
    day_s: float

    def is_due(self, standing: Standing, now: float) -> bool:
        return bool((due := expiry.of_version(self.rules, standing, self.day_s)) and due.at <= now)

    def is_upload_due(self, upload: Upload, now: float) -> bool:
        return bool((due := expiry.of_upload(self.rules, upload, self.day_s)) and due.at <= now)

    def expire(self, tx: Transaction, seen: Version) -> str | None:
        version = objects.claim_version(tx, self.bucket, seen.key, seen.version)
        if not (version and self._holds(tx)):
            return None
        kept = [rule.noncurrent_kept or 0 for rule in self.rules if isinstance(version, StoredObject)]
        if not self.is_due(standings.of(tx.connection, self.bucket, version, max(kept, default=0)), tx.now):
            return None
        if isinstance(version, StoredObject) and version.retired_at is None:
            objects.delete(tx, self.bucket, version.key)
            return "objects_expired"
        succession.remove(tx, self.bucket, version)
        return "markers_removed" if isinstance(version, DeleteMarker) else "versions_removed"

    def abort(self, tx: Transaction, upload: Upload) -> str | None:
        if not (self._holds(tx) and uploads.claim(tx, upload.name)):
            return None
        uploads.abort(tx, upload.name)
        return "uploads_aborted"

    def _holds(self, tx: Transaction) -> bool:
        return claims.of_bucket(tx, self.bucket).rules_digest == self.digest


class Expirer:
    def __init__(self, settings: CoordinatorSettings, catalog: Catalog, editor: Editor) -> None:
        self._catalog, self._editor = catalog, editor
        self._day_s, self._tick_s = settings.lifecycle_day, settings.tick_s

    async def run(self) -> None:
        await repeat("lifecycle", self._work, max(self._tick_s, min(self._day_s / _PASSES_A_DAY / 2, _LONGEST_PAUSE_S)))

    async def _work(self) -> None:
        """A bucket that fails holds up no other."""
        while due := await self._due():
            failures = []
            for state in due:
                try:
                    await self._take_turn(state)
                except NoSuchBucketError:
                    pass
                except Exception as error:
                    failures.append(error)
            if failures:
                raise failures[0]

    async def _due(self) -> list[Pass]:
        """The passes to go on with. New rules begin one at once."""
        digests = await self._catalog.read(protections.rule_digests)
        known = {state.name: state for state in await self._catalog.read(pass_progress.starting_with, LIFECYCLE)}
        due = []
        for bucket, digest in digests.items():
            state = known.pop(LIFECYCLE + bucket, None)
            if state and state.goal == digest and state.cursor is not None:
                due.append(state)
            elif not (state and state.goal == digest and self._is_recent(state)):
                due.append(Pass(LIFECYCLE + bucket, cursor="", goal=digest))
        for name in known:
            await self._catalog.write(pass_progress.drop, name)
        return due

    def _is_recent(self, state: Pass) -> bool:
        return abs(time.time() - (state.finished_at or 0)) < self._day_s / _PASSES_A_DAY

    async def _take_turn(self, state: Pass) -> None:
        """After each page it rests for as long as that took, which leaves the catalog to clients half of the time."""
        bucket = state.name.removeprefix(LIFECYCLE)
        digest, rules = await self._catalog.read(protections.rules_of, bucket)
        if digest != state.goal:
            return
        policy = Policy(bucket, digest, [rule for rule in rules if rule.enabled], self._day_s)
        counts, start = Counter(state.counts), tuple(json.loads(state.cursor or '[false, "", null]'))
        began = rested = time.monotonic()
        async with aclosing(self._pages(policy, start, counts)) as pages:
            async for cursor in pages:
                await asyncio.sleep(time.monotonic() - rested)
                if (rested := time.monotonic()) - began > _TURN_S:
                    state = replace(state, cursor=json.dumps(cursor))
                    break
            else:
                state = replace(state, cursor=None, finished_at=time.time())
        await self._catalog.write(pass_progress.save, replace(state, counts=dict(counts)))
        if state.cursor is None and counts:
            log("lifecycle pass finished", bucket=bucket, error=None, **counts)

    async def _pages(self, policy: Policy, start: _Cursor, counts: Counter[str]) -> AsyncGenerator[_Cursor, None]:
        """Expires a page, and yields where it ended."""
        is_at_uploads, key, within = start
        place = within if isinstance(within, int) else None
        for prefix in () if is_at_uploads else _prefixes_from(key, policy.rules):
            while page := await self._catalog.read(standings.page, policy.bucket, prefix, key, place, _PAGE):
                await self._expire(policy, page, counts)
                key, place = page[-1].version.key, page[-1].version.place
                yield False, key, place
        key, upload_id = (key, str(within)) if is_at_uploads else ("", "")
        for prefix in _prefixes_from(key, [rule for rule in policy.rules if rule.upload_days]):
            while found := await self._catalog.read(uploads.page, policy.bucket, prefix, "", (key, upload_id), _PAGE):
                listed = [upload for upload in found if isinstance(upload, Upload)]
                await self._abort(policy, listed, counts)
                key, upload_id = listed[-1].name.key, listed[-1].name.id
                yield True, key, upload_id

    async def _expire(self, policy: Policy, page: Sequence[Standing], counts: Counter[str]) -> None:
        """Oldest first: then a version has the least to pass on to older ones that share its bytes."""
        now, effort = time.time(), len(page) * len(policy.rules) * _MATCH_BYTES
        due = await compute(effort, lambda: [each.version for each in reversed(page) if policy.is_due(each, now)])
        work = [(version.key, partial(policy.expire, seen=version)) for version in due]
        _count(counts, await self._editor.edit_each(policy.bucket, work))

    async def _abort(self, policy: Policy, page: Sequence[Upload], counts: Counter[str]) -> None:
        now, effort = time.time(), len(page) * len(policy.rules) * _MATCH_BYTES
        due = await compute(effort, lambda: [upload for upload in page if policy.is_upload_due(upload, now)])
        work = [(upload.name.key, partial(policy.abort, upload=upload)) for upload in due]
        _count(counts, await self._editor.edit_each(policy.bucket, work))


def _prefixes_from(key: str, rules: Sequence[LifecycleRule]) -> list[str]:
    return [prefix for prefix in expiry.covering_prefixes(rules) if prefix >= key or key.startswith(prefix)]


def _count(counts: Counter[str], outcomes: Sequence[str | ServiceError | None]) -> None:
    for outcome in filter(None, outcomes):
        if isinstance(outcome, ServiceError):
            outcome = "versions_locked" if isinstance(outcome, ObjectLockedError) else "left_for_later"
        counts[outcome] += 1
