"""Encrypts an object's bytes packet by packet, with AES-256-GCM, and decrypts them.

    packet = salt (16 bytes) | ciphertext | tag (16 bytes)

Invariant: no key meets a nonce twice. Every write draws a new salt, and its key is derived from that and the object's
data key. The nonce is the packet's place, which one write fills once. So a packet is also of no use in another place.
"""

import hmac
import os
import struct
from collections.abc import AsyncGenerator, AsyncIterator, Sequence
from contextlib import aclosing

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from zigzag_codec import Buffer
from zigzag_coordinator.catalog.namespace.packets import OVERHEAD_BYTES, SALT_BYTES, Layout, Packet
from zigzag_coordinator.catalog.records import StoredObject
from zigzag_coordinator.errors import DecryptionError
from zigzag_coordinator.objects.compute import compute, compute_in_turn
from zigzag_coordinator.objects.digests import Digests

_NONCE = struct.Struct(">IQ")
_BATCH_BYTES = 256 << 10  # Enough to be worth a trip to a thread, and little for a slow client to hold.


class Encryptor:
    """For one write, which begins at the start of a packet."""

    def __init__(self, data_key: bytes, layout: Layout, start: int = 0) -> None:
        self._salt = os.urandom(SALT_BYTES)
        self._cipher, self._packets = _cipher_of(data_key, self._salt), layout.packets_from(start)
        self._packet, self._held = next(self._packets), b""

    def feed(self, pieces: Sequence[Buffer], is_last: bool) -> bytes:
        """The packets that are whole by now. May run in another thread."""
        data, done = memoryview(b"".join([self._held, *pieces])), list[bytes]()
        while len(data) >= self._packet.room or (is_last and data):
            plain, data = data[: self._packet.room], data[self._packet.room :]
            done += self._salt, self._cipher.encrypt(_nonce_of(self._packet), plain, None)
            self._packet = next(self._packets)
        self._held = bytes(data)
        return b"".join(done)


class Decryptor:
    """For the packets that hold one range of a version."""

    def __init__(self, data_key: bytes, stored: StoredObject, span: range) -> None:
        self._data_key, self._stored, self._span = data_key, stored, span
        self._packets = Layout.of(stored).packets_from(span.start)
        self._packet, self._held = next(self._packets), b""
        self._salt, self._cipher = b"", _cipher_of(data_key, b"")

    @property
    def is_done(self) -> bool:
        return self._packet.start >= self._span.stop

    def feed(self, piece: Buffer) -> Buffer:
        """The bytes of the packets that are whole by now, verified. May run in another thread."""
        rest, plain = memoryview(piece), memoryview(bytearray(len(self._held) + len(piece)))
        start, filled = self._packet.start, 0
        while not self.is_done:
            size = min(self._packet.end, self._stored.size) - self._packet.start
            missing = size + OVERHEAD_BYTES - len(self._held)
            taken, rest = rest[:missing], rest[missing:]
            if len(taken) < missing:
                self._held += taken
                break
            self._open(memoryview(self._held + taken) if self._held else taken, plain[filled : filled + size])
            self._packet, self._held, filled = next(self._packets), b"", filled + size
        return plain[:filled][max(0, self._span.start - start) : self._span.stop - start]

    def _open(self, data: memoryview, into: memoryview) -> None:
        if (salt := bytes(data[:SALT_BYTES])) != self._salt:
            self._salt, self._cipher = salt, _cipher_of(self._data_key, salt)
        try:
            self._cipher.decrypt_into(_nonce_of(self._packet), data[SALT_BYTES:], None, into)
        except InvalidTag:
            raise DecryptionError(self._stored.key) from None


async def encrypted(
    body: AsyncIterator[Buffer], encryptor: Encryptor, digests: Digests | None = None
) -> AsyncIterator[Buffer]:
    """A body as packets. It ends normally only once `digests` have seen and verified all the plain bytes."""

    batch, size = list[Buffer](), 0

    def take_batch(is_last: bool) -> bytes:
        if digests:
            for piece in batch:
                digests.update(piece)
        packets = encryptor.feed(batch, is_last)
        batch.clear()
        return packets

    async for piece in body:
        if piece:
            batch.append(piece)
            size += len(piece)
        del piece  # Nothing that has been passed on stays in memory while a slow client is awaited.
        if size >= _BATCH_BYTES:
            yield await compute(size, take_batch, False)
            size = 0
    packets = await compute(size, take_batch, True)
    if digests:
        digests.verify()
    yield packets


async def decrypted(
    pieces: AsyncGenerator[Buffer, None], data_key: bytes, stored: StoredObject, span: range
) -> AsyncGenerator[Buffer, None]:
    """A range of a version, from the pieces of its packets. The first piece that it yields isn't empty."""
    decryptor, has_begun = Decryptor(data_key, stored, span), False
    async with aclosing(pieces):
        async for piece in pieces:
            plain = await compute_in_turn(len(piece), decryptor.feed, piece)
            if has_begun := has_begun or bool(plain):
                yield plain
    if span and not decryptor.is_done:
        raise DecryptionError(stored.key)


def _cipher_of(data_key: bytes, salt: bytes) -> AESGCM:
    return AESGCM(hmac.digest(data_key, salt, "sha256"))


def _nonce_of(packet: Packet) -> bytes:
    return _NONCE.pack(packet.part, packet.number)
