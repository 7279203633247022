"""Every kernel does the same arithmetic, and the right one is picked."""

import os
import random
import subprocess
import sys

import pytest

from tests.codec.stripes import CARRY_HEAVY, MASK, MODULUS, Stripe, dirty, pack, unpack
from zigzag_codec import CodecError, active_kernel
from zigzag_codec._kernels import available_kernels, run
from zigzag_codec._program import Op, PlanBuilder, Role, Slot, Term

COMPILED = [name for name in available_kernels() if name != "numpy"]

ENCODE_AND_REPORT = """
import zigzag_codec
zigzag_codec.Code(2).encode([bytes(16)] * 2, [bytearray(16), bytearray(16)], mask=1)
print(zigzag_codec.active_kernel(), "numpy" in sys.modules)
"""


def run_in_new_python(setup):
    environment = {name: value for name, value in os.environ.items() if name != "ZIGZAG_KERNEL"}
    script = f"import sys\n{setup}\n{ENCODE_AND_REPORT}"
    return subprocess.check_output([sys.executable, "-c", script], env=environment, text=True).split()


@pytest.mark.parametrize("store", [Op.STORE, Op.STORE_HALF])
@pytest.mark.parametrize("term_count", [1, 2, 3, 9, 32])
def test_a_step_equals_integer_arithmetic(term_count, store, kernel):
    rng, words = random.Random(term_count), 1003
    rows = [rng.choices([*CARRY_HEAVY, MODULUS, rng.getrandbits(64)], k=words) for _ in range(term_count)]
    signs = rng.choices([1, -1], k=term_count)
    plan = PlanBuilder({0: Slot(term_count, Role.MASKED), 1: Slot(1, Role.OUTPUT)})
    plan.step(Term(1, 0), [Term(0, row, sign) for row, sign in enumerate(signs)], store)
    source, out = pack([symbol ^ MASK for row in rows for symbol in row]), dirty(8 * words)

    run(plan.build(), [source, out], len(out), MASK)

    factor = pow(2, -1, MODULUS) if store == Op.STORE_HALF else 1
    sums = [sum(sign * row[column] for sign, row in zip(signs, rows, strict=True)) for column in range(words)]
    assert unpack(out) == [total * factor % MODULUS for total in sums]


@pytest.mark.parametrize("make_stripe", [Stripe.random, Stripe.carry_heavy])
@pytest.mark.parametrize("k", [2, 4, 7])
@pytest.mark.parametrize("name", COMPILED)
def test_a_compiled_kernel_equals_numpy(name, k, make_stripe, use_kernel):
    """Nodes with different kernels exchange parity and parts, so those must agree byte for byte."""

    def parity_and_parts(kernel):
        use_kernel(kernel)
        stripe = make_stripe(k, row_bytes=552)
        return stripe.blocks, stripe.parts(k), stripe.parts(k + 1)

    assert parity_and_parts(name) == parity_and_parts("numpy")


def test_the_environment_picks_the_kernel(kernel):
    assert active_kernel() == kernel


def test_an_unavailable_kernel_is_refused(use_kernel):
    use_kernel("sse9")
    with pytest.raises(CodecError, match=r"ZIGZAG_KERNEL is 'sse9'.* numpy"):
        active_kernel()


@pytest.mark.skipif(not COMPILED, reason="the compiled kernel is not built")
def test_the_fastest_kernel_is_the_default_and_leaves_numpy_unimported():
    assert run_in_new_python("") == [COMPILED[0], "False"]


def test_numpy_takes_over_without_the_extension():
    assert run_in_new_python("sys.modules['zigzag_codec._native'] = None") == ["numpy", "True"]
