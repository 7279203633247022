"""Coordinators that race on a few keys of one PostgreSQL catalog, and the recount afterwards."""

import asyncio
import random
from collections import Counter
from contextlib import AsyncExitStack, closing, suppress
from dataclasses import replace
from itertools import count, groupby

import pytest

from tests.coordinator.catalog.support import (
    BUCKET,
    delete,
    edit,
    live_bytes,
    planned,
    put,
    read,
    rows,
    store,
)
from zigzag_coordinator.catalog import schema
from zigzag_coordinator.catalog.backup import snapshots
from zigzag_coordinator.catalog.catalog import Catalog
from zigzag_coordinator.catalog.coordination import cluster_row, coordinator_runs
from zigzag_coordinator.catalog.engine import journal
from zigzag_coordinator.catalog.engine.database import Database
from zigzag_coordinator.catalog.namespace import (
    contents,
    deletions,
    listing,
    objects,
    protections,
)
from zigzag_coordinator.catalog.namespace.deletions import Deletion
from zigzag_coordinator.catalog.placement import nodes, segments
from zigzag_coordinator.catalog.records import Extent, ObjectName, StoredObject
from zigzag_coordinator.errors import (
    DeleteMarkerError,
    NoSuchKeyError,
    NoSuchVersionError,
    PreconditionFailedError,
)
from zigzag_coordinator.upkeep.space.compaction import live_ranges, repoint


class Racer:
    """One coordinator's clients and its compaction, on a few keys that all of them want."""

    KEYS = tuple("abcdef")

    def __init__(self, catalog, seed, has_versions):
        self._catalog, self._random, self._numbers = catalog, random.Random(seed), count()
        self._has_versions, self.increments = has_versions, 0

    async def play(self, rounds):
        moves = self.pack, self.increment, self.delete, self.copy, self.patch, self.compact, self._catalog.book
        moves += (self.remove, self.patch) if self._has_versions else ()
        for _ in range(rounds):
            with suppress(NoSuchKeyError, NoSuchVersionError, DeleteMarkerError, PreconditionFailedError):
                await self._random.choice(moves)()

    async def pack(self):
        await self._edit(keys := self._random.sample(self.KEYS, 2), store, next(self._numbers), *keys)

    async def increment(self):
        seen = await self._catalog.read(objects.find, BUCKET, "counter")

        def unchanged(now):
            if now != seen:
                raise PreconditionFailedError("It has changed.")

        value = int(seen.attributes.metadata["value"]) if seen else 0
        await self._edit(["counter"], put, "counter", guard=unchanged, metadata={"value": str(value + 1)})
        self.increments += 1

    async def delete(self):
        await self._edit([key := self._random.choice(self.KEYS)], delete, key)

    async def copy(self):
        source, key = self._random.choices(self.KEYS, k=2)
        version_id = await self._some_version(source)
        await self._edit(
            [key],
            lambda tx: objects.copy(
                tx, objects.claim_source(tx, BUCKET, source, version_id), BUCKET, key, lambda _: None
            ),
        )

    async def remove(self):
        deletion = Deletion(key := self._random.choice(self.KEYS), await self._some_version(key))
        await self._edit([key], deletions.delete, BUCKET, deletion)

    async def _some_version(self, key):
        page = await self._catalog.read(listing.version_page, BUCKET, key, "", ("", None), 3, True)
        return self._random.choice(page.versions).version if page.versions and self._has_versions else None

    async def patch(self):
        key, placed = self._random.choice(self.KEYS), planned(next(self._numbers), run=self._catalog.run)

        def splice(tx):
            with segments.adding(tx, [placed]):
                old = objects.claim_existing(tx, BUCKET, key)
                objects.patch(tx, BUCKET, old, replace(old, modified_at=tx.now), 3, [Extent(placed.segment.id, 0, 4)])

        await self._edit([key], splice)

    async def compact(self):
        ids = [placed.segment.id for placed in await self._catalog.read(segments.page, "", 1000) if not placed.garbage]
        copied, placed = (
            live_ranges(await self._catalog.read(contents.uses, ids)),
            planned(next(self._numbers), run=self._catalog.run),
        )

        def switch(tx):
            with segments.adding(tx, [placed]):
                uses = contents.claim_uses(tx, ids)
                contents.rewrite(tx, uses, repoint(uses, copied, [Extent(placed.segment.id, 0, 1 << 30)]))

        await self._catalog.write(switch)

    async def _edit(self, keys, operation, *arguments, **keywords):
        await self._catalog.edit([ObjectName(BUCKET, key) for key in keys], operation, *arguments, **keywords)


@pytest.mark.parametrize("has_versions", [False, True])
def test_racing_coordinators_keep_conditions_counts_and_the_journal_exact(
    shared, postgres_url, tmp_path, monkeypatch, has_versions
):
    if has_versions:
        edit(shared, protections.set_versioning, BUCKET, "enabled")
    monkeypatch.setattr(snapshots, "_PAGE_ROWS", 8)
    monkeypatch.setattr("zigzag_coordinator.catalog.engine.lane.WAIT_S", 120)
    tables, lines = schema.metadata.tables, []

    async def take_snapshot(catalog):
        """A line at a time, while the others write."""
        cursor, first = "", (await catalog.read(cluster_row.get)).sequence
        while step := await catalog.read(
            lambda connection, cursor: next(snapshots.dump(connection, cursor), None), cursor
        ):
            lines.append(step[0])
            cursor = step[1]
        return first

    async def main():
        async with AsyncExitStack() as stack:
            catalogs = [await stack.enter_async_context(Catalog(Database.at(tmp_path, postgres_url))) for _ in range(3)]
            for number, catalog in enumerate(catalogs):
                await catalog.write(coordinator_runs.begin, f"{number:011}", False)
                catalog.run = f"{number:011}"
            racers = [Racer(catalog, seed, has_versions) for seed, catalog in enumerate(catalogs)]
            await asyncio.gather(*(racer.play(8) for racer in racers * 3))
            first, *_ = await asyncio.gather(take_snapshot(catalogs[0]), *(racer.play(20) for racer in racers * 3))
            await catalogs[0].book()
            return first, sum(racer.increments for racer in racers)

    first, increments = asyncio.run(main())
    assert read(shared, objects.get, BUCKET, "counter").attributes.metadata["value"] == str(increments)
    used, sizes = Counter(), Counter()
    for row in rows(shared, schema.extents):
        used[row.segment] += row.length
        sizes[row.content] += row.length
    assert +Counter(live_bytes(shared)) == used
    versions = read(shared, listing.version_page, BUCKET, "", "", ("", None), 10_000).versions
    for _, ages in groupby(versions, lambda version: version.key):
        assert [age for age, version in enumerate(ages) if version.retired_at is None] == [0]
    owners = [version for version in versions if isinstance(version, StoredObject)]
    assert sizes == +Counter({each.content: each.size if each.content == each.base_content else 4 for each in owners})
    assert read(shared, cluster_row.get).segments == len(used)
    assert sum(node.chunks for node in read(shared, nodes.present)) == len(rows(shared, schema.chunks))

    entries, spent = rows(shared, schema.journal), set()
    assert [entry.sequence for entry in entries] == list(range(1, len(entries) + 1))
    for _, table, where, values in [change for entry in entries for change in journal.decode(entry.changes, tables)]:
        if table == "segments" and where:
            assert where["id"] not in spent, "Garbage is final."
            spent |= set() if values[0]["live_bytes"] else {where["id"]}

    for name, start, later in ("whole", [], entries), ("snapshot", lines, entries[first:]):
        with closing(Database.sqlite(tmp_path / name)) as copy:
            copy.migrate()
            with copy.exclusive() as connection:
                for line in start:
                    journal.replay(connection, line, tables)
                for entry in later:
                    journal.replay(connection, entry.changes, tables, again=bool(start))
            for table in map(
                tables.get, ["objects", "versions", "versioned_keys", "extents", "segments", "chunks", "folds"]
            ):
                assert rows(copy, table) == rows(shared, table), f"{table.name}, from the {name}"
