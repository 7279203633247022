"""The (k+2, k) Zigzag erasure code over byte buffers.

Any two blocks of a stripe can be lost, and one lost block, data or parity, is
rebuilt from half of each survivor. `Code` is the place to start.
"""

from zigzag_codec._code import MAX_K, MIN_K, Code, new_mask
from zigzag_codec._errors import CodecError, InvalidArgumentError, MaskCollisionError
from zigzag_codec._kernels import active_kernel
from zigzag_codec._program import WORD_BYTES, Buffer

__all__ = [
    "MAX_K",
    "MIN_K",
    "WORD_BYTES",
    "Buffer",
    "Code",
    "CodecError",
    "InvalidArgumentError",
    "MaskCollisionError",
    "active_kernel",
    "new_mask",
]
