"""The codec against Jie Li and Xiaohu Tang's paper, in the paper's own field, GF(3).

The model here is dense and built by the paper's recursion. It shares nothing with the codec's closed forms.
"""

import json
from pathlib import Path

import numpy as np
import pytest

from tests.codec.stripes import EVERY_K, Stripe, unpack
from zigzag_codec import Code
from zigzag_codec._matrices import repair_matrices

EXAMPLE_1 = json.loads(Path(__file__).with_name("paper_example_1.json").read_text())["k"]


def coding_matrices(k):
    """A_0 .. A_{k-1}. Floats, because numpy multiplies them much faster and these stay small whole numbers."""
    if k == 1:
        return [np.eye(1)]
    identity, *smaller = coding_matrices(k - 1)
    return [
        np.kron(np.eye(2), identity),
        np.kron([[0, -1], [1, 0]], identity),
        *(np.kron([[1, 0], [0, -1]], matrix) for matrix in smaller),
    ]


def dense_repair_matrices(k, lost):
    return [
        np.array([[row.get(column, 0) for column in range(Code(k).rows)] for row in matrix], float)
        for matrix in repair_matrices(k, lost)
    ]


def rank_mod_3(*stacked):
    rows, rank = (np.vstack(stacked) % 3).astype(np.int8), 0
    for column in range(rows.shape[1]):
        (nonzero,) = rows[:, column].nonzero()
        if len(nonzero):
            pivot = rows[nonzero[0]] * rows[nonzero[0], column]  # 1 and 2 are their own inverses.
            rows[nonzero] = (rows[nonzero] - np.outer(rows[nonzero, column], pivot)) % 3
            rank += 1
    return rank


def trits(buffer, mask=0):
    return np.array([(word ^ mask) % 3 for word in unpack(buffer)])


def stripe_trits(stripe):
    k = stripe.code.k
    return [trits(block, stripe.mask if index < k else 0) for index, block in enumerate(stripe.blocks)]


@pytest.mark.parametrize("k", [3, 4, 5])
def test_repair_matrices_equal_example_1(k):
    generated = [matrix.tolist() for lost in (k, k + 1) for matrix in dense_repair_matrices(k, lost)]
    assert generated == [EXAMPLE_1[str(k)][name] for name in ("S_a", "T_a", "S_b", "T_b")]


def test_the_model_computes_ranks_in_gf3():
    assert rank_mod_3([[1, 2], [2, 1]]) == 1
    assert rank_mod_3([[1, 1], [1, 2]]) == 2


@pytest.mark.parametrize("k", EVERY_K)
def test_rank_conditions_for_surviving_any_two_losses(k):
    a, n = coding_matrices(k), Code(k).rows
    for i in range(k):
        assert rank_mod_3(a[i]) == n
        assert [rank_mod_3(a[i] - a[j]) for j in range(i)] == [n] * i


@pytest.mark.parametrize("parity", ["P", "Z"])
@pytest.mark.parametrize("k", EVERY_K)
def test_rank_conditions_for_optimal_parity_repair(k, parity):
    s, t = dense_repair_matrices(k, k + "PZ".index(parity))
    a, n = coding_matrices(k), Code(k).rows
    if parity == "Z":
        a = [matrix.T for matrix in a]  # The inverses.
    assert rank_mod_3(s, t @ a[0]) == n
    assert [rank_mod_3(s, t @ (a[0] - a[j])) for j in range(1, k)] == [n // 2] * (k - 1)


@pytest.mark.parametrize("k", EVERY_K)
def test_a_codeword_mod_3_is_the_papers(k, kernel):
    *data, p, z = stripe_trits(Stripe.random(k))
    assert np.array_equal(p, sum(data) % 3)
    assert np.array_equal(z, sum(a @ f for a, f in zip(coding_matrices(k), data, strict=True)) % 3)


@pytest.mark.parametrize("k", EVERY_K)
def test_what_helpers_send_mod_3_is_the_papers(k):
    stripe = Stripe.random(k)
    *data, p, z = stripe_trits(stripe)
    (s_a, t_a), (s_b, t_b) = dense_repair_matrices(k, k), dense_repair_matrices(k, k + 1)
    expected = {
        k: [*(s_a @ f for f in data), t_a @ z],
        k + 1: [*(s_b @ (a @ f) for a, f in zip(coding_matrices(k), data, strict=True)), t_b @ p],
    }
    for lost, parts in expected.items():
        assert np.array_equal([trits(part) for part in stripe.parts(lost).values()], np.array(parts) % 3)
