"""Who shares a pack. The writer is a stand-in that notes each pack, and ends it when the test says."""

import asyncio

from zigzag_coordinator.objects import packer
from zigzag_coordinator.objects.packer import Packer


class GatedWriter:
    def __init__(self):
        self.packs, self.gate = asyncio.Queue(), asyncio.Semaphore(0)

    async def write(self, body, commit, size_hint):
        self.packs.put_nowait(data := await anext(body))
        await self.gate.acquire()
        return list(data)  # Each member is one byte, which is also its result.


def play(monkeypatch, linger_s, second_round):
    """`a` is written alone while `b` and `c` arrive. Once it is answered, `second_round` is written. The next pack."""

    async def scenario():
        writer = GatedWriter()
        packs = Packer(writer)
        first = asyncio.create_task(packs.write(b"a", None))
        assert await writer.packs.get() == b"a"
        others = [asyncio.create_task(packs.write(data, None)) for data in (b"b", b"c")]
        writer.gate.release()
        assert await first == ord("a")
        others += [asyncio.create_task(packs.write(data, None)) for data in second_round]
        pack = await asyncio.wait_for(writer.packs.get(), 30)
        writer.gate.release()
        assert bytes(await asyncio.gather(*others)) == pack
        return pack

    monkeypatch.setattr(packer, "linger_s", lambda _: linger_s)
    return asyncio.run(scenario())


def test_a_writer_who_comes_straight_back_joins_those_who_were_waiting(monkeypatch):
    assert play(monkeypatch, 3600, [b"d"]) == b"bcd"


def test_nobody_waits_for_ever_for_a_writer_who_has_left(monkeypatch):
    assert play(monkeypatch, 0.001, []) == b"bc"


def test_a_lone_writer_never_waits(monkeypatch):
    async def scenario():
        writer = GatedWriter()
        packs, writer.gate = Packer(writer), asyncio.Semaphore(3)
        return [await asyncio.wait_for(packs.write(data, None), 30) for data in (b"a", b"b", b"c")]

    monkeypatch.setattr(packer, "linger_s", lambda _: 3600)
    assert bytes(asyncio.run(scenario())) == b"abc"
