"""The pure parts of a patch and of its fold, against doing the whole thing afresh."""

import random

import pytest
from awscrt.checksums import crc64nvme
from hypothesis import given
from hypothesis import strategies as st

from tests.properties import seeded
from zigzag_common.geometry import Segment
from zigzag_coordinator.catalog.namespace.patches import Fold, repoint
from zigzag_coordinator.catalog.records import Extent, PlacedSegment, Use
from zigzag_coordinator.objects.patching.edits import patched_crc64
from zigzag_coordinator.objects.writing.segment_upload import encode_stripe
from zigzag_coordinator.upkeep.space.fold_deltas import chunk_edits, word_runs
from zigzag_coordinator.upkeep.space.folds import can_derive


@seeded
@given(st.binary(max_size=50), st.binary(min_size=1, max_size=50), st.data())
def test_the_crc_after_a_patch_is_that_of_the_whole(old, new, data):
    offset = data.draw(st.integers(0, len(old)))
    replaced, whole = old[offset : offset + len(new)], old[:offset] + new + old[offset + len(new) :]
    crc = patched_crc64(crc64nvme(old), len(old), offset, len(new), crc64nvme(new), crc64nvme(replaced))
    assert crc == crc64nvme(whole)


def chunks_of(segment, data):
    chunks = [bytearray() for _ in range(segment.width)]
    for stripe in segment.stripes():
        part = data[stripe.start : stripe.start + segment.stripe_bytes]
        coded = encode_stripe(segment.code, part.ljust(segment.stripe_bytes, b"\0"), len(part), segment.mask)
        for chunk, block in zip(chunks, coded.blocks, strict=True):
            chunk += block
    return chunks


@seeded
@given(st.integers(2, 5), st.sampled_from([2, 2, 3, 4]), st.integers(1, 5000), st.data())
def test_edited_chunks_equal_those_of_a_fresh_encode(k, parities, size, data):
    segment, rng = Segment("d" * 24, k, 24, 0x1234567890ABCDEF, size, parities), random.Random(size)
    cuts = sorted(data.draw(st.lists(st.integers(0, size), max_size=12)))
    changes = [range(start, stop) for start, stop in zip(cuts[::2], cuts[1::2], strict=False) if start < stop]
    old = rng.randbytes(size)
    new = bytearray(old)
    for change in changes:
        new[change.start : change.stop] = rng.randbytes(len(change))
    new_bytes = b"".join(new[change.start : change.stop] for change in changes)
    old_runs = b"".join(old[run.start : run.stop] for run in word_runs(changes))

    chunks, edits = chunks_of(segment, old), chunk_edits(segment, changes, new_bytes, old_runs)
    for index, chunk in enumerate(chunks):
        for edit in edits[index]:
            run = memoryview(chunk)[edit.offset : edit.offset + len(edit.data)]
            if index < k:
                run[:] = edit.data
            else:
                segment.code.add_delta(bytes(run), edit.data, run)
    assert chunks == chunks_of(segment, bytes(new))
    changed_bytes, by_chunk = sum(map(len, word_runs(changes))), [sum(len(each.data) for each in own) for own in edits]
    assert sum(by_chunk) == 3 * changed_bytes if parities == 2 else sum(by_chunk) <= (4 * parities - 1) * changed_bytes
    assert max(by_chunk) <= segment.code.deltas_per_parity * changed_bytes


def test_a_fold_leaves_alone_what_was_patched_while_it_ran_and_what_lies_outside_it():
    def use(position, segment, start, length):
        return Use("content", position, Extent(segment, start, length))

    fold = Fold("content", 0, 100, "base", 0, 0)
    seen = [use(0, "base", 0, 90), use(90, "patch", 0, 10)]
    now = [use(0, "base", 0, 20), use(20, "later", 0, 5), use(25, "base", 25, 65), use(90, "patch", 0, 30)]
    new, changed = repoint(fold, now, seen, [Extent("derived", 0, 100)])
    assert changed
    assert sorted(new) == [
        *(use(0, "derived", 0, 20), use(20, "later", 0, 5), use(25, "derived", 25, 65)),
        *(use(90, "derived", 90, 10), use(100, "patch", 10, 20)),
    ]
    assert not repoint(fold, seen, seen, [Extent("derived", 0, 100)])[1]


def test_nothing_is_derived_from_beyond_the_end_of_a_segment():
    segment = Segment("d" * 24, 3, 24, 1, 1000)
    base, changes = PlacedSegment(segment, ()), [Use("content", 990, Extent("patch", 0, 10))]
    assert can_derive(Fold("content", 0, 1000, segment.id, 0, 0), base, changes)
    assert not can_derive(Fold("content", 0, 1001, segment.id, 0, 0), base, changes)
    with pytest.raises(ValueError, match="outside"):
        chunk_edits(segment, [range(1000, 1001)], b"x", b"")
