"""Optimal update: a changed data symbol changes one symbol of each parity, and `update` says which and how."""

import random

import pytest

from tests.codec.stripes import CARRY_HEAVY, EVERY_K, MASK, MODULUS, Stripe, dirty, pack, unpack
from zigzag_codec import WORD_BYTES, Code, InvalidArgumentError, MaskCollisionError


def with_change(stripe, index, offset, new):
    data = list(stripe.blocks[: stripe.code.k])
    data[index] = data[index][:offset] + new + data[index][offset + len(new) :]
    return data


def updated(stripe, index, offset, new):
    """The stripe after a change, made as a store would: from the changed words and the parity words that they meet."""
    code, row_bytes = stripe.code, stripe.block_bytes // stripe.code.rows
    (row, column), deltas = divmod(offset, row_bytes), [dirty(len(new)), dirty(len(new))]
    rows = code.update(index, row, stripe.blocks[index][offset : offset + len(new)], new, deltas, mask=stripe.mask)
    parities = [bytearray(block) for block in stripe.blocks[code.k :]]
    for parity, parity_row, delta in zip(parities, rows, deltas, strict=True):
        run = memoryview(parity)[parity_row * row_bytes + column :][: len(new)]
        code.add_delta(bytes(run), delta, run)
    return Stripe(code, [*with_change(stripe, index, offset, new), *map(bytes, parities)], stripe.mask)


@pytest.mark.parametrize("k", EVERY_K)
def test_one_changed_symbol_changes_exactly_three_stored_symbols(k):
    stripe, rng = Stripe.random(k), random.Random(k)
    for index in range(k):
        fresh = Stripe.encode(
            with_change(stripe, index, rng.randrange(stripe.code.rows) * WORD_BYTES, rng.randbytes(8))
        )
        changed = [
            block
            for block in range(k + 2)
            for before, after in zip(unpack(stripe.blocks[block]), unpack(fresh.blocks[block]), strict=True)
            if before != after
        ]
        assert changed == [index, k, k + 1]


@pytest.mark.parametrize("k", EVERY_K)
def test_updates_equal_a_fresh_encode(k, kernel):
    row_words, rng = 11, random.Random(k)
    stripe = Stripe.carry_heavy(k, row_words * WORD_BYTES)
    for index in range(k):
        for row in rng.sample(range(stripe.code.rows), min(8, stripe.code.rows)):
            column = rng.randrange(row_words)
            symbols = rng.choices([*CARRY_HEAVY, rng.randrange(MODULUS)], k=rng.randint(1, row_words - column))
            stripe = updated(
                stripe, index, (row * row_words + column) * WORD_BYTES, pack([each ^ MASK for each in symbols])
            )
    assert stripe.blocks == Stripe.encode(stripe.blocks[:k]).blocks


@pytest.mark.parametrize(("index", "row"), [(0, 0), (1, 0), (1, 4)])
def test_a_new_word_that_collides_with_the_mask_is_refused(kernel, index, row):
    with pytest.raises(MaskCollisionError):
        Code(4).update(index, row, bytes(16), pack([1, MODULUS ^ MASK]), [dirty(16), dirty(16)], mask=MASK)


@pytest.mark.parametrize(("index", "row", "size"), [(4, 0, 8), (-1, 0, 8), (0, 8, 8), (0, 0, 12), (0, 0, 0)])
def test_an_update_outside_the_data_or_of_part_of_a_word_is_refused(index, row, size):
    with pytest.raises(InvalidArgumentError):
        Code(4).update(index, row, bytes(size), bytes(size), [dirty(size), dirty(size)], mask=MASK)
