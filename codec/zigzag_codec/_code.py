"""The public verbs. Each checks its arguments, picks a plan and runs it.

The codec trusts the bytes it is given: a corrupt input gives a wrong output and
no error. Callers keep checksums.
"""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from zigzag_codec import _plans
from zigzag_codec._errors import InvalidArgumentError, MaskCollisionError
from zigzag_codec._kernels import run
from zigzag_codec._matrices import helper_matrix, row_count
from zigzag_codec._program import ALL_ONES, WORD_BYTES, Buffer

MIN_K = 2
MAX_K = 10


def new_mask() -> int:
    """A random mask. Keep it with the stripes it encodes, and away from whoever supplies their data."""
    while (mask := int.from_bytes(os.urandom(WORD_BYTES))) == ALL_ONES:
        pass
    return mask


@dataclass(frozen=True)
class Code:
    """The Zigzag code with k data blocks (indices 0 .. k-1) and two parity blocks, P (k) and Z (k+1).

    A block is `rows` rows of equal size, a multiple of `WORD_BYTES`. Buffers must be
    contiguous and need no alignment; an output may not overlap any other buffer of the
    call. Every call on a stripe takes the mask it was encoded with. A `Code` is cheap
    to make and safe to share between threads.
    """

    k: int

    def __post_init__(self) -> None:
        if not isinstance(self.k, int) or not MIN_K <= self.k <= MAX_K:
            raise InvalidArgumentError(f"k must be an integer from {MIN_K} to {MAX_K}, not {self.k!r}.")

    @property
    def rows(self) -> int:
        """Rows in a block."""
        return row_count(self.k)

    @property
    def width(self) -> int:
        """Blocks in a stripe."""
        return self.k + 2

    def encode(self, data: Sequence[Buffer], parity: Sequence[Buffer], *, mask: int) -> None:
        """Overwrite the two `parity` buffers with P and Z of the k `data` blocks.

        Raises `MaskCollisionError` if this mask cannot encode this data (a chance of
        2^-64 a word). The parity buffers then hold nothing of use.
        """
        _check_mask(mask)
        if len(data) != self.k or len(parity) != 2:
            raise InvalidArgumentError(
                f"Encoding takes {self.k} data blocks and 2 parity buffers, not {len(data)} and {len(parity)}."
            )
        row_bytes = _row_bytes("data[0]", data[0], self.rows)
        buffers = _checked_each("data", data, range(self.k), self.rows, row_bytes)
        buffers += _checked_each("parity", parity, range(2), self.rows, row_bytes, output=True)
        if run(_plans.encode(self.k), buffers, row_bytes, mask):
            raise MaskCollisionError

    def decode(self, blocks: Mapping[int, Buffer], out: Mapping[int, Buffer], *, mask: int) -> None:
        """Overwrite each buffer in `out` with the missing block of that index, from any k or more `blocks`."""
        _check_mask(mask)
        for index in (*blocks, *out):
            self._check_index(index)
        present, wanted = tuple(sorted(blocks)), tuple(sorted(out))
        if len(present) < self.k:
            raise InvalidArgumentError(f"Decoding takes at least {self.k} blocks, but got only {list(present)}.")
        if not wanted or not blocks.keys().isdisjoint(wanted):
            raise InvalidArgumentError(
                f"out must name one or two missing blocks, but names {list(wanted)} with {list(present)} present."
            )
        row_bytes = _row_bytes(f"blocks[{present[0]}]", blocks[present[0]], self.rows)
        buffers = _checked_each("blocks", blocks, present, self.rows, row_bytes)
        buffers += _checked_each("out", out, wanted, self.rows, row_bytes, output=True)
        run(_plans.decode(self.k, present, wanted), buffers, row_bytes, mask)

    def repair_rows(self, lost: int, helper: int) -> tuple[int, ...]:
        """The rows of its own block, ascending, that `helper` must read to help rebuild `lost`."""
        self._check_index(lost)
        self._check_index(helper)
        if helper == lost:
            raise InvalidArgumentError(f"Block {lost} is the lost one, so it cannot be a helper.")
        return _plans.repair_rows(self.k, lost, helper)

    def repair_sums(self, lost: int, helper: int) -> list[dict[int, int]]:
        """Each row of the part that `helper` sends, as the rows of its block that are summed, with their signs."""
        rows = self.repair_rows(lost, helper)
        if lost < self.k:
            return [{row: 1} for row in rows]
        return [dict(sorted(vector.items())) for vector in helper_matrix(self.k, lost, helper)]

    def repair_read(self, lost: int, helper: int, rows: Buffer, out: Buffer, *, mask: int) -> None:
        """Overwrite `out`, half a block, with the part that `helper` sends to rebuild `lost`.

        `rows` holds only the rows that `repair_rows` lists, packed in that order. For
        a lost data block the part is `rows` unchanged, so the call can be skipped.
        """
        _check_mask(mask)
        rows_read = len(self.repair_rows(lost, helper))
        row_bytes = _row_bytes("rows", rows, rows_read)
        source = _checked("rows", rows, rows_read, row_bytes)
        part = _checked("out", out, self.rows // 2, row_bytes, output=True)
        if lost < self.k:
            memoryview(part).cast("B")[:] = memoryview(source).cast("B")
        else:
            run(_plans.repair_read(self.k, lost, helper), [source, part], row_bytes, mask)

    def repair(self, lost: int, parts: Mapping[int, Buffer], out: Buffer, *, mask: int) -> None:
        """Overwrite `out` with block `lost`, from the `parts` of all k+1 helpers, keyed by their index."""
        _check_mask(mask)
        self._check_index(lost)
        helpers = [index for index in range(self.width) if index != lost]
        if parts.keys() != set(helpers):
            raise InvalidArgumentError(f"Repair of block {lost} takes parts from {helpers}, not from {list(parts)}.")
        row_bytes = _row_bytes("out", out, self.rows)
        buffers = _checked_each("parts", parts, helpers, self.rows // 2, row_bytes)
        buffers.append(_checked("out", out, self.rows, row_bytes, output=True))
        run(_plans.repair(self.k, lost), buffers, row_bytes, mask)

    def update(
        self, index: int, row: int, old: Buffer, new: Buffer, deltas: Sequence[Buffer], *, mask: int
    ) -> tuple[int, int]:
        """Overwrite the two `deltas` with the changes of P and Z when some words of a data row go from `old` to `new`.

        The words are any run within row `row` of data block `index`. Returns the row of P and the
        row of Z that change, in the same columns; nothing else does. `add_delta` applies each delta.
        Raises `MaskCollisionError` if this mask cannot encode `new`.
        """
        _check_mask(mask)
        if index not in range(self.k) or row not in range(self.rows) or len(deltas) != 2:
            raise InvalidArgumentError(
                f"An update takes a data block below {self.k}, a row below {self.rows} and 2 delta buffers, "
                f"not {index!r}, {row!r} and {len(deltas)}."
            )
        run_bytes = _row_bytes("old", old, 1)
        buffers = [_checked("old", old, 1, run_bytes), _checked("new", new, 1, run_bytes)]
        buffers += _checked_each("deltas", deltas, range(2), 1, run_bytes, output=True)
        if run(_plans.update(self.k, index, row), buffers, run_bytes, mask):
            raise MaskCollisionError
        return row, _plans.zigzag_row(self.k, index, row)

    def add_delta(self, parity: Buffer, delta: Buffer, out: Buffer) -> None:
        """Overwrite `out` with a run of a parity row plus its delta from `update`. Deltas add up in any order."""
        run_bytes = _row_bytes("parity", parity, 1)
        buffers = [_checked("parity", parity, 1, run_bytes), _checked("delta", delta, 1, run_bytes)]
        run(_plans.add_delta(), [*buffers, _checked("out", out, 1, run_bytes, output=True)], run_bytes, 0)

    def _check_index(self, index: int) -> None:
        if not isinstance(index, int) or not 0 <= index < self.k + 2:
            raise InvalidArgumentError(f"With k = {self.k} a block index is from 0 to {self.k + 1}, not {index!r}.")


def _check_mask(mask: int) -> None:
    if not isinstance(mask, int) or not 0 <= mask < ALL_ONES:
        raise InvalidArgumentError(f"A mask is an integer from 0 to 2^64 - 2, not {mask!r}.")


def _row_bytes(name: str, buffer: Buffer, rows: int) -> int:
    size_bytes = memoryview(buffer).nbytes
    if size_bytes == 0 or size_bytes % (rows * WORD_BYTES):
        raise InvalidArgumentError(
            f"{name} has {size_bytes} bytes, but {rows} rows of whole words "
            f"take a positive multiple of {rows * WORD_BYTES}."
        )
    return size_bytes // rows


def _checked(name: str, buffer: Buffer, rows: int, row_bytes: int, *, output: bool = False) -> Buffer:
    view = memoryview(buffer)
    if view.nbytes != rows * row_bytes:
        raise InvalidArgumentError(
            f"{name} has {view.nbytes} bytes, but {rows} rows of {row_bytes} bytes take {rows * row_bytes}."
        )
    if not view.c_contiguous:
        raise InvalidArgumentError(f"{name} is not contiguous.")
    if output and view.readonly:
        raise InvalidArgumentError(f"{name} is an output, but it is read-only.")
    return buffer  # Not the view: a traceback would keep that alive, and the caller could not resize the buffer.


def _checked_each(
    name: str,
    buffers: Sequence[Buffer] | Mapping[int, Buffer],
    indices: Sequence[int],
    rows: int,
    row_bytes: int,
    *,
    output: bool = False,
) -> list[Buffer]:
    return [_checked(f"{name}[{index}]", buffers[index], rows, row_bytes, output=output) for index in indices]
