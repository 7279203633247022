"""Versions in the catalog, against a model in which each has a whole copy of its bytes."""

import math
import random
import time
from collections import Counter
from dataclasses import replace
from itertools import count

import pytest

from tests.coordinator.catalog.support import BUCKET, delete, planned, put, read, rows, write
from zigzag_coordinator.catalog import schema
from zigzag_coordinator.catalog.namespace import (
    buckets,
    contents,
    deletions,
    listing,
    objects,
    overlays,
    patches,
    protections,
    restores,
    standings,
)
from zigzag_coordinator.catalog.namespace.deletions import Deletion
from zigzag_coordinator.catalog.placement import segments
from zigzag_coordinator.catalog.records import Extent, StoredObject
from zigzag_coordinator.errors import BucketNotEmptyError, NoSuchKeyError
from zigzag_coordinator.upkeep.space.compaction import live_ranges, repoint


def remove(tx, key, version_id):
    return deletions.delete(tx, BUCKET, Deletion(key, version_id))


def every_version(database, prefix="", delimiter="", limit=1000):
    found, after = [], ("", None)
    while after:
        page = read(database, listing.version_page, BUCKET, prefix, delimiter, after, limit)
        assert len(page.versions) + len(page.prefixes) == limit or page.next is None
        found += sorted([*page.versions, *page.prefixes], key=lambda entry: getattr(entry, "key", entry))
        after = page.next
    return found


class Game:
    """Every byte that is ever written is a number of its own, so that a wrong one can't pass for right."""

    KEYS = "a", "b"

    def __init__(self, database, seed):
        self.database, self.random = database, random.Random(seed)
        self.history = {key: [] for key in self.KEYS}  # Of each, the ids and bytes, newest first. None for a marker.
        self.versioning = self.surveyed = None
        self.stored, self._numbers, self._bytes = {}, count(), count()

    def play(self):
        moves = {self.put: 1, self.patch: 12, self.delete: 1, self.remove: 8, self.undelete: 1, self.copy: 1}
        moves |= {self.switch: 1, self.survey: 3, self.fold: 3, self.compact: 1}
        self.random.choices(list(moves), list(moves.values()))[0](self.random.choice(self.KEYS))

    def put(self, key):
        data = self._fresh(self.random.randint(0, 40))
        self._add(key, self._with_segment(data, lambda tx, parts: put(tx, key, parts)), data)

    def patch(self, key):
        if (data := self.history[key][0][1] if self.history[key] else None) is None:
            return self.put(key)
        start, new = self.random.randint(0, len(data)), self._fresh(self.random.randint(1, 12))
        data = data[:start] + new + data[start + len(new) :]

        def commit(tx, parts):
            old = objects.claim_existing(tx, BUCKET, key)
            return objects.patch(tx, BUCKET, old, replace(old, size=len(data)), start, parts)

        return self._add(key, self._with_segment(new, commit), data)

    def delete(self, key):
        if marker := write(self.database, objects.delete, BUCKET, key):
            self._add(key, marker, None)
        else:
            self.history[key] = []

    def remove(self, key):
        if history := self.history[key]:
            version_id, _ = history.pop(self.random.choice([0, self.random.randrange(len(history))]))
            assert write(self.database, remove, key, version_id).version == version_id

    def undelete(self, key):
        if all(data is None for _, data in self.history[key]):
            with pytest.raises(NoSuchKeyError):
                write(self.database, deletions.undelete, BUCKET, key)
            return
        while self.history[key][0][1] is None:
            del self.history[key][0]
        assert write(self.database, deletions.undelete, BUCKET, key).version == self.history[key][0][0]

    def copy(self, key):
        if sources := [(name, *each) for name in self.KEYS for each in self.history[name] if each[1] is not None]:
            name, version_id, data = self.random.choice(sources)

            def commit(tx):
                return objects.copy(tx, objects.claim_source(tx, BUCKET, name, version_id), BUCKET, key, lambda _: None)

            self._add(key, write(self.database, commit), data)

    def switch(self, _):
        self.versioning = self.random.choice(["enabled", "enabled", "suspended"])
        write(self.database, protections.set_versioning, BUCKET, self.versioning)

    def survey(self, _):
        """A fold reads now, and commits after other moves."""
        if self.surveyed is None and (due := read(self.database, patches.due, None, math.inf, 100)):
            fold = self.random.choice(due)
            self.surveyed = fold, read(self.database, contents.read, fold.content, fold.position, fold.end)

    def fold(self, _):
        if self.surveyed:
            (fold, extents), self.surveyed = self.surveyed, None
            seen = list(patches.laid_out(fold.content, fold.position, extents))
            if len(seen) > 1:
                self._with_segment(self._read(extents), lambda tx, parts: patches.complete(tx, fold, seen, parts))
            else:
                write(self.database, patches.dismiss, fold, seen)

    def compact(self, _):
        ids = self.random.sample(sorted(self.stored), len(self.stored) // 2)
        copied = live_ranges(read(self.database, contents.uses, ids))

        def commit(tx, parts):
            uses = contents.claim_uses(tx, ids)
            contents.rewrite(tx, uses, repoint(uses, copied, parts))

        self._with_segment(self._read(copied), commit)

    def check(self):
        expected = [(key, each[0], not age) for key in self.KEYS for age, each in enumerate(self.history[key])]
        listed = every_version(self.database, limit=self.random.choice([3, 1000]))
        assert [(each.key, each.version, each.retired_at is None) for each in listed] == expected
        for key, history in self.history.items():
            for version_id, data in (each for each in history if each[1] is not None):
                start, end = sorted(self.random.choices(range(len(data) + 1), k=2))
                for span in range(len(data)), range(start, end):
                    located = read(self.database, objects.locate, BUCKET, key, lambda _, span=span: span, version_id)
                    assert (located.stored.size, self._read(located.extents)) == (
                        len(data),
                        data[span.start : span.stop],
                    )
        used = Counter()
        for row in rows(self.database, schema.extents):
            assert row.content in {each.content for each in listed if isinstance(each, StoredObject)}
            used[row.segment] += row.length
        assert +Counter({row.id: row.live_bytes for row in rows(self.database, schema.segments)}) == used

    def _add(self, key, version, data):
        assert (version.version == "null") == (self.versioning != "enabled")
        self.history[key] = [
            (version.version, data),
            *(each for each in self.history[key] if each[0] != version.version),
        ]

    def _fresh(self, size):
        return [next(self._bytes) for _ in range(size)]

    def _read(self, extents):
        return [byte for extent in extents for byte in self.stored[extent.segment][extent.start : extent.end]]

    def _with_segment(self, data, commit):
        placed = planned(next(self._numbers))
        self.stored[placed.segment.id] = data

        def add(tx):
            with segments.adding(tx, [placed]):
                return commit(tx, [Extent(placed.segment.id, 0, len(data))] if data else [])

        return write(self.database, add)


@pytest.mark.parametrize(("seed", "most_extents"), [(1, 4096), (2, 4096), (3, 6)])
def test_every_version_keeps_its_bytes_and_leaves_nothing_behind(database, monkeypatch, seed, most_extents):
    monkeypatch.setattr(overlays, "MOST_EXTENTS", most_extents)
    game = Game(database, seed)
    for move in range(100 if database.is_shared else 300):
        game.switch(None) if move == 10 else game.play()
        game.check()
    while any(game.history.values()):
        with pytest.raises(BucketNotEmptyError):
            write(database, buckets.delete, BUCKET)
        game.remove(next(key for key, history in game.history.items() if history))
        game.check()
    assert [rows(database, table) for table in (schema.extents, schema.versions, schema.versioned_keys)] == [[]] * 3
    write(database, buckets.delete, BUCKET)


def test_a_fold_leaves_alone_the_bytes_of_a_patch_that_was_taken_back_meanwhile(database):
    game = Game(database, 0)
    game.switch(None)
    game._add("a", game._with_segment(data := game._fresh(40), lambda tx, parts: put(tx, "a", parts)), data)
    while game.surveyed is None:
        game.patch("a")
        game.survey(None)
    write(database, remove, "a", game.history["a"].pop(0)[0])
    game.fold(None)
    game.check()


def test_patched_versions_share_the_rows_of_what_they_have_in_common(database):
    write(database, protections.set_versioning, BUCKET, "enabled")
    game = Game(database, 0)
    game.versioning = "enabled"
    for _ in range(60):
        game.patch("a")
    assert len({version.base_content for version in every_version(database)}) == 1
    assert sum(row.length for row in rows(database, schema.extents)) == sum(map(len, game.stored.values()))


@pytest.mark.parametrize("limit", [1, 2, 1000])
def test_pages_of_versions_give_each_version_and_each_folder_once(database, limit):
    write(database, lambda tx: [put(tx, key) for key in ("a", "b/old", "c/old", "e")])
    write(database, protections.set_versioning, BUCKET, "enabled")
    write(database, lambda tx: [put(tx, key) for key in ("a", "a", *["b/new"] * 20, "d/gone", "e\0")])
    write(database, lambda tx: [delete(tx, key) for key in ("a", "d/gone")])
    names = [getattr(entry, "key", entry) for entry in every_version(database, "", "/", limit)]
    assert names == ["a"] * 4 + ["b/", "c/", "d/", "e", "e\0"]
    assert [entry.key for entry in every_version(database, "b/", "/", limit)] == ["b/new"] * 20 + ["b/old"]
    page = read(database, listing.page, BUCKET, "", "/", "", 10)
    assert ([stored.key for stored in page.objects], page.prefixes) == (["e", "e\0"], ["b/", "c/"])


def test_a_listing_goes_on_after_a_version_that_has_been_deleted(database):
    for versioning in "enabled", "suspended", "enabled":
        write(database, protections.set_versioning, BUCKET, versioning)
        write(database, put, "key")
    ids, after = [version.version for version in every_version(database)], ("", None)
    for version_id in ids:
        page = read(database, listing.version_page, BUCKET, "", "", after, 1)
        assert [version.version for version in page.versions] == [version_id]
        write(database, remove, "key", version_id)
        after = page.next
    assert (ids[1], after) == ("null", None)


def test_undelete_gets_through_more_markers_than_one_transaction_takes(database):
    write(database, protections.set_versioning, BUCKET, "enabled")
    stored = write(database, put, "key")
    write(database, lambda tx: [delete(tx, "key") for _ in range(150)])
    assert [write(database, deletions.undelete, BUCKET, "key", has_begun) for has_begun in (False, True)] == [
        None,
        stored,
    ]


def test_versions_stay_in_order_when_the_clock_goes_back(database):
    def put_at(tx, now):
        tx.now = now
        return put(tx, "key").version

    write(database, protections.set_versioning, BUCKET, "enabled")
    ids = [write(database, put_at, now) for now in (2e9, 2e9, 1e9)]
    assert [version.version for version in every_version(database)] == ids[::-1]


@pytest.mark.parametrize("size", [1, 3, 100])
def test_a_page_of_standings_says_what_each_version_alone_would(database, size):
    write(database, protections.set_versioning, BUCKET, "enabled")
    for key, moves in {"a": "ppdpp", "b": "d", "c": "pd", "d": "dd", "e": "d"}.items():
        for move in moves:
            write(database, put if move == "p" else delete, key)
    found, after = [], ("", None)
    while page := read(database, standings.page, BUCKET, "", *after, size):
        found += page
        after = page[-1].version.key, page[-1].version.place
    assert found == [read(database, standings.of, BUCKET, version) for version in every_version(database)]
    assert [each.newer for each in found[:5]] == [0, 0, 1, 1, 2]
    assert [each.version.key for each in found if each.is_lone_marker] == ["b", "e"]


def test_a_restore_tells_what_changed_from_what_stayed_and_from_what_is_gone(database):
    def change(tx, key):
        return put(tx, key, metadata={"changed": "yes"})

    write(database, put, "from before versioning")
    write(database, protections.set_versioning, BUCKET, "enabled")
    then = {key: write(database, put, key) for key in ("changed", "deleted", "expired", "stayed", "hole", "revived")}
    then["hole"] = write(database, put, "hole")
    write(database, delete, "revived")
    at = time.time()
    for key in "from before versioning", "changed", "expired", "hole", "new", "revived", "came and went":
        write(database, change, key)
    for key in "deleted", "came and went":
        write(database, delete, key)
    for key in "expired", "hole":
        write(database, remove, key, then[key].version)

    keys, _ = read(database, restores.written_since, BUCKET, "", False, "", at, 100)
    planned_changes = read(database, restores.preview, BUCKET, keys, at)
    assert {change.key: change.action for change in planned_changes} == {
        **dict.fromkeys(["from before versioning", "changed", "deleted"], "restore"),
        **dict.fromkeys(["new", "revived"], "delete"),
        **dict.fromkeys(["expired", "hole"], "lost"),
    }
    assert list(filter(None, (write(database, restores.restore, BUCKET, key, at) for key in keys))) == planned_changes
    assert {change.action for change in read(database, restores.preview, BUCKET, keys, at)} == {"lost"}
    now = {
        stored.key: bool(stored.attributes.metadata)
        for stored in read(database, listing.page, BUCKET, "", "", "", 99).objects
    }
    assert now == {
        "changed": False,
        "deleted": False,
        "expired": True,
        "from before versioning": False,
        "hole": True,
        "stayed": False,
    }
