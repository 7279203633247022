"""What the codec promises: every loss is recovered, from no more rows than the code needs."""

import hashlib
import random
from concurrent.futures import ThreadPoolExecutor
from itertools import combinations

import pytest

from tests.codec.stripes import EVERY_K, MASK, MODULUS, Stripe, dirty, pack, unpack
from zigzag_codec import WORD_BYTES, Code, MaskCollisionError, new_mask


def assert_every_loss_is_recovered(stripe):
    for lost in range(stripe.code.width):
        assert stripe.repair(lost) == stripe.blocks[lost], lost
        assert stripe.decode([lost], [lost]) == {lost: stripe.blocks[lost]}, lost
    for lost in combinations(range(stripe.code.width), 2):
        assert stripe.decode(lost, lost) == {index: stripe.blocks[index] for index in lost}, lost


@pytest.mark.parametrize("k", EVERY_K)
def test_every_single_and_double_loss(k):
    assert_every_loss_is_recovered(Stripe.random(k))


@pytest.mark.parametrize("k", range(2, 8))
def test_decoding_just_one_of_two_lost_blocks(k):
    stripe = Stripe.random(k)
    for lost in combinations(range(k + 2), 2):
        for wanted in lost:
            assert stripe.decode(lost, [wanted]) == {wanted: stripe.blocks[wanted]}, lost


@pytest.mark.parametrize("k", [2, 3, 4, 5])
def test_carry_heavy_words(k, kernel):
    assert_every_loss_is_recovered(Stripe.carry_heavy(k, row_bytes=1000))


@pytest.mark.parametrize("row_bytes", [8, 24, 256, 264, 16384 - 8, 16384, 16384 + 8, 512 * 1024 + 8])
def test_rows_either_side_of_a_strip_and_a_tile(row_bytes, kernel):
    assert_every_loss_is_recovered(Stripe.random(3, row_bytes))


@pytest.mark.parametrize(("word", "mask"), [(0, 0), (0, MASK), (MODULUS, MASK), (MODULUS, 1), (MASK, MASK)])
def test_constant_data(word, mask, kernel):
    assert_every_loss_is_recovered(Stripe.encode([pack([word] * 8 * 33)] * 4, mask))


def test_parity_is_canonical(kernel):
    stripe = Stripe.encode([pack([1] * 66), pack([MODULUS - 1] * 66)], mask=0)
    assert unpack(stripe.blocks[2]) == [0] * 66


@pytest.mark.parametrize("k", EVERY_K)
def test_rows_read_from_disk(k):
    code = Code(k)
    n = code.rows
    for lost in range(code.width):
        reads = [code.repair_rows(lost, helper) for helper in range(code.width) if helper != lost]
        assert all(list(rows) == sorted(set(rows) & set(range(n))) for rows in reads)
        assert sum(map(len, reads)) == ((k + 1) * n // 2 if lost < k else k * n + n - k)


@pytest.mark.parametrize("k", [2, 3, 4, 6])
def test_the_listed_sums_are_what_helpers_send(k):
    code = Code(k)
    stripe = Stripe.encode([pack(random.Random(j).sample(range(2**62), code.rows)) for j in range(k)], mask=0)
    for lost in range(code.width):
        for helper, part in stripe.parts(lost).items():
            words, sums = unpack(stripe.blocks[helper]), code.repair_sums(lost, helper)
            assert unpack(part) == [sum(sign * words[row] for row, sign in terms.items()) % MODULUS for terms in sums]


def test_helpers_send_their_rows_unchanged_for_a_lost_data_block():
    stripe = Stripe.random(4)
    for lost in range(4):
        assert stripe.parts(lost) == {helper: stripe.rows_read(lost, helper) for helper in stripe.without(lost)}


def test_changing_one_word_changes_one_word_of_each_parity():
    before = Stripe.random(4)
    for block in range(4):
        for byte in range(0, before.block_bytes, WORD_BYTES):
            data = [bytearray(original) for original in before.blocks[:4]]
            data[block][byte] ^= 1
            for old, new in zip(before.blocks[4:], Stripe.encode(data).blocks[4:], strict=True):
                assert sum(a != b for a, b in zip(unpack(old), unpack(new), strict=True)) == 1


def test_stored_parity_never_changes(kernel):
    """Chunks already on disk depend on these exact bytes."""
    data = [hashlib.shake_128(bytes([j])).digest(8 * 264) for j in range(4)]
    parity = b"".join(Stripe.encode(data).blocks[4:])
    assert hashlib.sha256(parity).hexdigest() == "59c3cf8d3bc7427abcc7bfc5ebec172e7d3f3111fc04c15940a186e6e65245e2"


def test_a_collision_is_found_in_any_word(kernel):
    clean = Stripe.random(3, row_bytes=264)
    for block in range(3):
        for byte in range(0, clean.block_bytes, WORD_BYTES):
            data = [bytearray(original) for original in clean.blocks[:3]]
            data[block][byte : byte + WORD_BYTES] = pack([MASK ^ MODULUS])
            with pytest.raises(MaskCollisionError):
                Stripe.encode(data)


@pytest.mark.parametrize("byte", [0, 100_000, 2**18 - WORD_BYTES])
def test_a_collision_in_any_tile_is_cured_by_a_new_mask(byte, kernel):
    data = [bytearray(2**18), bytearray(2**18)]
    data[1][byte : byte + WORD_BYTES] = pack([MASK ^ MODULUS])
    with pytest.raises(MaskCollisionError):
        Stripe.encode(data)
    assert_every_loss_is_recovered(Stripe.encode(data, MASK + 1))


def test_buffers_can_be_resized_while_a_collision_is_handled(kernel):
    data = bytearray(pack([MASK ^ MODULUS] * 2))
    with pytest.raises(MaskCollisionError) as collision:
        Stripe.encode([data, bytes(16)])
    assert collision.tb is not None
    data.clear()  # Raises if a frame of that traceback holds a view of it.


def test_one_bit_from_a_collision_is_no_collision(kernel):
    block = pack([MASK ^ MODULUS ^ 1 << bit for bit in range(64)] * 2)
    assert_every_loss_is_recovered(Stripe.encode([block, block]))


def test_new_mask_draws_again_on_all_ones(monkeypatch):
    draws = iter([b"\xff" * 8, b"\x01" * 8])
    monkeypatch.setattr("os.urandom", lambda size: next(draws))
    assert new_mask() == 0x0101010101010101


@pytest.mark.parametrize("offset", [1, 7, 8, 33])
def test_unaligned_neighbours_in_one_buffer(offset, kernel):
    stripe = Stripe.random(4, row_bytes=520)
    size = stripe.block_bytes
    memory = dirty(offset) + b"".join(stripe.blocks[:4]) + dirty(2 * size + 64)
    views = [memoryview(memory)[offset + index * size :][:size] for index in range(6)]
    stripe.code.encode(views[:4], views[4:], mask=MASK)
    assert memory == dirty(offset) + b"".join(stripe.blocks) + dirty(64)


def test_buffers_of_any_item_type_and_shape(kernel):
    stripe = Stripe.random(2, row_bytes=32)
    parity = [dirty(64), dirty(64)]
    data = [memoryview(block).cast("I") for block in stripe.blocks[:2]]
    stripe.code.encode(data, [memoryview(block).cast("Q", (2, 4)) for block in parity], mask=MASK)
    assert parity == stripe.blocks[2:]


def test_threads_share_a_code():
    stripe = Stripe.random(4, row_bytes=32768)
    losses = random.Random(0).choices(list(combinations(range(6), 2)), k=100)

    def recovered(lost):
        return stripe.decode(lost, lost) == {index: stripe.blocks[index] for index in lost}

    with ThreadPoolExecutor(4) as pool:
        assert all(pool.map(recovered, losses))
