"""The coding and repair matrices, as sparse integer rows.

Names follow Jie Li and Xiaohu Tang, "Optimal Exact Repair Strategy for the
Parity Nodes of the (k+2,k) Zigzag Code"; T is their S-tilde. The paper works in
GF(3), but its identities hold over the integers, so nothing here is reduced.
"""

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple, TypeAlias

Vector: TypeAlias = dict[int, int]  # Column to entry, without the zeros.
Matrix: TypeAlias = Sequence[Vector]  # Cached and shared, so never modified.


class RepairMatrices(NamedTuple):
    """The two N/2 x N matrices that rebuild one parity block."""

    s: Matrix  # Applied by the data helpers.
    t: Matrix  # Applied by the other parity.


def row_count(k: int) -> int:
    """N, the number of rows in a block."""
    return 1 << (k - 1)


def flipped_bit(k: int, j: int) -> int:
    """e_j: row l of Z takes row l XOR e_j of data block j."""
    return 1 << (k - 1 - j) if j else 0


def zigzag_entry(k: int, j: int, row: int) -> tuple[int, int]:
    """The column and the sign of the only entry in one row of A_j."""
    if j == 0:
        return row, 1
    bit = flipped_bit(k, j)
    return row ^ bit, 1 if (row // bit).bit_count() % 2 else -1


def times_zigzag(k: int, vector: Vector, j: int) -> Vector:
    """The row vector times A_j."""
    product = {}
    for row, entry in vector.items():
        column, sign = zigzag_entry(k, j, row)
        product[column] = entry * sign
    return product


def add(left: Vector, right: Vector, factor: int) -> Vector:
    """left + factor * right."""
    total = dict(left)
    for column, entry in right.items():
        total[column] = total.get(column, 0) + factor * entry
    return {column: entry for column, entry in total.items() if entry}


@cache
def repair_matrices(k: int, lost: int) -> RepairMatrices:
    """(S_a, T_a) if the lost block is P, (S_b, T_b) if it is Z."""
    if lost == k:
        return RepairMatrices(*_grow(k, e=[{1: -1}], f=[{0: -1}], s=[{1: 1}], t=[{0: 1, 1: 1}]))
    s, t = _grow(k, e=[{0: -1}], f=[{1: -1}], s=[{0: 1, 1: -1}], t=[{1: 1}])
    return RepairMatrices(s=t, t=s)


@cache
def helper_matrix(k: int, lost: int, helper: int) -> Matrix:
    """What a helper multiplies its block by when a parity block is lost."""
    s, t = repair_matrices(k, lost)
    if helper >= k:
        return t
    return s if lost == k else [times_zigzag(k, row, helper) for row in s]


def interference_matrix(k: int, lost: int, j: int) -> Matrix:
    """D_j, which turns the part that data helper j sends into its interference in the other parity's part.

    Let g_j be block j's term in the lost parity, so that the helper sends S g_j. In the other
    parity's part g_j appears as V_j g_j, where V_j is T A_j for a lost P and T A_j^-1 for a lost Z.
    The paper's result is that V_j = D_j S + R, with the same R for every j. Each row of S starts in
    a column that no other row of S uses, and R is zero there, so D_j can be read off those columns.
    """
    s, t = repair_matrices(k, lost)
    starts = {min(row): index for index, row in enumerate(s)}
    sign = -1 if lost == k + 1 and j > 0 else 1  # A_j^-1 = -A_j.
    return [
        {
            starts[column]: sign * entry * s[starts[column]][column]
            for column, entry in times_zigzag(k, row, j).items()
            if column in starts
        }
        for row in t
    ]


def remainder_matrix(k: int, lost: int) -> Matrix:
    """R = T - D_0 S. It has one entry in each row, and picks the columns where no row of S starts."""
    s, t = repair_matrices(k, lost)
    remainder = []
    for row, factors in zip(t, interference_matrix(k, lost, 0), strict=True):
        for index, factor in factors.items():
            row = add(row, s[index], -factor)
        remainder.append(row)
    return remainder


def _grow(k: int, *, e: Matrix, f: Matrix, s: Matrix, t: Matrix) -> tuple[Matrix, Matrix]:
    """S and T for k, from their seeds for k = 2."""
    for _ in range(k - 2):
        e, f, s, t = (
            _upper_triangular(e, f),
            _upper_triangular(f, e),
            _upper_triangular(s, t, corner=e),
            _upper_triangular(t, s, corner=[add({}, row, -1) for row in f]),
        )
    return s, t


def _upper_triangular(first: Matrix, second: Matrix, corner: Matrix | None = None) -> Matrix:
    """[[first, corner], [0, second]], from matrices twice as wide as they are tall."""

    def moved_right(row: Vector) -> Vector:
        return {column + 2 * len(first): entry for column, entry in row.items()}

    if corner is not None:
        first = [left | moved_right(right) for left, right in zip(first, corner, strict=True)]
    return [*first, *map(moved_right, second)]
