"""Packets: where they lie, and that they give back just what was encrypted, in just its place."""

from itertools import accumulate
from unittest.mock import patch

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.harness import random_bytes
from tests.properties import seeded
from zigzag_coordinator.catalog.namespace import packets
from zigzag_coordinator.catalog.namespace.packets import OVERHEAD_BYTES, PACKET_BYTES, SALT_BYTES, Layout
from zigzag_coordinator.catalog.records import Attributes, Envelope, Extent, StoredObject
from zigzag_coordinator.errors import DecryptionError
from zigzag_coordinator.objects.encryption.cipher import Decryptor, Encryptor

KEY, ENVELOPE, STORED_PACKET = bytes(range(32)), Envelope(1, b""), PACKET_BYTES + OVERHEAD_BYTES
SIZES = st.sampled_from([1, 100, PACKET_BYTES - 1, PACKET_BYTES, PACKET_BYTES + 1, 2 * PACKET_BYTES, 150_000])


def encrypt(parts, step=50_000):
    """`parts` are by number. Returns the object and its content."""
    content = b""
    for number, data in parts.items():
        encryptor = Encryptor(KEY, Layout.of_part(number))
        own = b"".join(encryptor.feed([data[at : at + step]], False) for at in range(0, len(data), step))
        own += encryptor.feed([], True)
        assert packets.user_bytes([Extent("", 0, len(own))], ENVELOPE) == len(data)
        content += own
    runs, size = packets.part_runs((number, len(data)) for number, data in parts.items()), sum(map(len, parts.values()))
    encryption = packets.encryption_of(ENVELOPE, size, runs)
    return StoredObject("key", "", size, "", 0, 0, Attributes(), encryption=encryption), content


def decrypt(stored, content, span, step=1 << 20, key=KEY):
    needed, decryptor = packets.content_span(stored, span), Decryptor(key, stored, span)
    held = content[needed.start : needed.stop]
    plain = b"".join(decryptor.feed(held[at : at + step]) for at in range(0, len(held), step))
    assert decryptor.is_done
    return plain


@seeded
@given(st.lists(st.tuples(st.integers(1, 2), SIZES), min_size=1, max_size=5), st.booleans(), st.data())
def test_any_range_of_any_parts_comes_back_from_the_packets_that_cover_it(shape, ends_empty, data):
    sizes = [size for _, size in shape] + [0] * ends_empty
    numbers = accumulate([*(gap for gap, _ in shape), 1])
    parts = {number: random_bytes(size, number) for number, size in zip(numbers, sizes, strict=False)}
    (stored, content), whole = encrypt(parts), b"".join(parts.values())
    assert stored.content_size == len(content)
    edges = [min(max(0, edge + by), len(whole)) for edge in (0, *accumulate(sizes)) for by in (-1, 0, 1)]
    places = st.sampled_from(edges) | st.integers(0, len(whole))
    start, stop = sorted(data.draw(st.tuples(places, places).filter(lambda pair: pair[0] != pair[1])))
    step = data.draw(st.sampled_from([1000, STORED_PACKET, 1 << 20]))
    assert decrypt(stored, content, range(start, stop), step) == whole[start:stop]
    assert len(packets.content_span(stored, range(start, start + 1))) <= STORED_PACKET


def test_the_format_is_what_the_manual_says():
    with patch("os.urandom", return_value=bytes(SALT_BYTES)):
        _, content = encrypt({3: b"zigzag"})
    assert content.hex() == "0000000000000000000000000000000030810677f2c1bb5fe73db133dd4ce8e978819ff8e4ca"


def test_every_write_has_a_key_of_its_own():
    contents = [encrypt({1: bytes(2 * PACKET_BYTES)})[1] for _ in range(20)]
    assert len({content[:SALT_BYTES] for content in contents}) == 20
    streams = [content[at + SALT_BYTES : at + 48] for content in contents for at in (0, STORED_PACKET)]
    assert len(set(streams)) == 40, "Zeros show the key stream, which a nonce that came twice would repeat."


def test_a_packet_that_is_changed_moved_or_under_another_key_is_refused():
    stored, content = encrypt({1: random_bytes(2 * PACKET_BYTES), 2: random_bytes(2 * PACKET_BYTES, 1)})
    a, b, c, d = (content[at : at + STORED_PACKET] for at in range(0, len(content), STORED_PACKET))
    flipped = [content[:at] + bytes([content[at] ^ 1]) + content[at + 1 :] for at in (0, 100, len(content) - 1)]
    for spoilt in *flipped, b + a + c + d, c + d + a + b:
        with pytest.raises(DecryptionError):
            decrypt(stored, spoilt, range(stored.size))
    with pytest.raises(DecryptionError):
        decrypt(stored, content, range(stored.size), key=bytes(32))
