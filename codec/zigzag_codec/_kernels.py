"""The choice of kernel: the fastest that this machine runs, unless ZIGZAG_KERNEL names one."""

import os
from functools import cache

from zigzag_codec._errors import CodecError, InvalidArgumentError
from zigzag_codec._program import Buffer, Plan

try:
    import zigzag_codec._native as _native
except ModuleNotFoundError:  # Installed without a C compiler. An extension that is there but broken still raises.
    _COMPILED: list[str] = []
else:
    _COMPILED = _native.kernels()


def available_kernels() -> tuple[str, ...]:
    """The kernels that this installation can run on this processor, fastest first."""
    return (*_COMPILED, "numpy")


@cache
def active_kernel() -> str:
    """The kernel in use: "avx512", "avx2", "portable" or "numpy". It is chosen once, at first use."""
    available = available_kernels()
    name = os.environ.get("ZIGZAG_KERNEL") or available[0]
    if name not in available:
        raise CodecError(f"ZIGZAG_KERNEL is {name!r}, but the kernels available here are {', '.join(available)}.")
    return name


def run(plan: Plan, buffers: list[Buffer], row_bytes: int, mask: int) -> bool:
    """Run a plan on the active kernel. Returns whether a checked step met a mask collision."""
    kernel = active_kernel()
    try:
        if kernel != "numpy":
            return _native.run(kernel, plan.slots, plan.instructions, buffers, row_bytes, mask)
        from zigzag_codec import _reference  # Late, because importing numpy is slow.

        return _reference.run(plan, buffers, row_bytes, mask)
    except ValueError as error:  # Only a kernel sees addresses, so only it can find an overlap.
        raise InvalidArgumentError(str(error)) from None
