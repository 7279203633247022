"""A bad call is refused with its numbers, before anything is written."""

import pytest

from tests.codec.stripes import MODULUS, dirty
from zigzag_codec import Code, InvalidArgumentError

CODE = Code(2)
BLOCK, HALF = bytes(32), bytes(16)


@pytest.mark.parametrize("k", [1, 11, -4, 4.0, "4"])
def test_k_out_of_range(k):
    with pytest.raises(InvalidArgumentError, match=f"from 2 to 10, not {k!r}"):
        Code(k)


@pytest.mark.parametrize("mask", [-1, MODULUS, 2**64, None])
def test_mask_out_of_range(mask):
    calls = [
        lambda: CODE.encode([BLOCK, BLOCK], [dirty(32), dirty(32)], mask=mask),
        lambda: CODE.decode({0: BLOCK, 1: BLOCK}, {2: dirty(32)}, mask=mask),
        lambda: CODE.repair_read(0, 1, HALF, dirty(16), mask=mask),
        lambda: CODE.repair(0, {1: HALF, 2: HALF, 3: HALF}, dirty(32), mask=mask),
    ]
    for call in calls:
        with pytest.raises(InvalidArgumentError, match=f"not {mask}"):
            call()


REFUSALS = {
    "2 data blocks and 2 parity buffers, not 1 and 2": lambda out: CODE.encode([BLOCK], [out, dirty(32)], mask=0),
    "not 2 and 1": lambda out: CODE.encode([BLOCK, BLOCK], [out], mask=0),
    "data[0] has 0 bytes": lambda out: CODE.encode([b"", b""], [out, dirty(32)], mask=0),
    "positive multiple of 16": lambda out: CODE.encode([bytes(24), bytes(24)], [out, dirty(32)], mask=0),
    "data[1] has 16 bytes, but 2 rows of 16 bytes take 32": lambda out: CODE.encode([BLOCK, HALF], [out, out], mask=0),
    "parity[1] has 48 bytes": lambda out: CODE.encode([BLOCK, BLOCK], [out, dirty(48)], mask=0),
    "parity[1] is an output, but it is read-only": lambda out: CODE.encode([BLOCK, BLOCK], [out, bytes(32)], mask=0),
    "data[1] is not contiguous": lambda out: CODE.encode([BLOCK, memoryview(bytes(64))[::2]], [out, out], mask=0),
    "Buffer 2 is an output and overlaps buffer 3": lambda out: CODE.encode([BLOCK, BLOCK], [out, out], mask=0),
    "Buffer 2 is an output and overlaps buffer 1": lambda out: CODE.decode({0: BLOCK, 2: out}, {1: out}, mask=0),
    "at least 2 blocks, but got only [3]": lambda out: CODE.decode({3: BLOCK}, {0: out}, mask=0),
    "from 0 to 3, not 4": lambda out: CODE.decode({0: BLOCK, 4: BLOCK}, {1: out}, mask=0),
    "from 0 to 3, not -1": lambda out: CODE.decode({0: BLOCK, 1: BLOCK}, {-1: out}, mask=0),
    "names [] with [0, 1] present": lambda out: CODE.decode({0: BLOCK, 1: BLOCK}, {}, mask=0),
    "names [1] with [0, 1] present": lambda out: CODE.decode({0: BLOCK, 1: BLOCK}, {1: out}, mask=0),
    "blocks[3] has 16 bytes": lambda out: CODE.decode({0: BLOCK, 2: BLOCK, 3: HALF}, {1: out}, mask=0),
    "Block 1 is the lost one": lambda out: CODE.repair_rows(1, 1),
    "from 0 to 3, not 7": lambda out: CODE.repair_rows(1, 7),
    "out has 32 bytes, but 1 rows of 16 bytes take 16": lambda out: CODE.repair_read(0, 1, HALF, out, mask=0),
    "from [1, 2, 3], not from [1, 2]": lambda out: CODE.repair(0, {1: HALF, 2: HALF}, out, mask=0),
    "parts[2] has 32 bytes": lambda out: CODE.repair(0, {1: HALF, 2: BLOCK, 3: HALF}, out, mask=0),
    "from 0 to 3, not 5": lambda out: CODE.repair(5, dict.fromkeys(range(4), HALF), out, mask=0),
}


@pytest.mark.parametrize("message", REFUSALS)
def test_refusal(message, kernel):
    out = dirty(32)
    with pytest.raises(InvalidArgumentError) as refusal:
        REFUSALS[message](out)
    assert message in str(refusal.value)
    assert out == dirty(32)


@pytest.mark.parametrize("start", [1, 63])
def test_an_overlap_of_one_byte_at_either_end(start, kernel):
    memory = memoryview(bytearray(96))
    with pytest.raises(InvalidArgumentError, match="overlaps"):
        CODE.encode([BLOCK, memory[32:64]], [dirty(32), memory[start : start + 32]], mask=0)
